package fit

import (
	"math"
	"slices"
)

const (
	leafBits   = 5 // a leaf covers 32 bins
	branchBits = 3 // any other node has 8 children
)

// firstFit finds the lowest-numbered bin with enough room and little enough
// load. That is a search in two dimensions, which a tree of maxima cannot
// guide, so each node of this tree over bin numbers keeps a whole staircase.
//
// The staircases are lazy. A bin that fills up leaves them too optimistic, and
// the first search that they mislead cuts the false promise away. They steer
// the search but never decide it, so the answer is always exact.
type firstFit struct {
	spots    []spot        // by bin number
	levels   [][]staircase // leaves first, up to one root; empty while one leaf holds all
	maxSteps int
}

func (x *firstFit) choose(_ *cell, w, f float64) int32 {
	need := spotFor(w, f)
	if len(x.levels) == 0 {
		return int32(firstAdmitting(x.spots, need))
	}
	top := len(x.levels) - 1
	if x.levels[top][0].roomAt(need.load) < need.room {
		return none
	}
	return int32(x.search(top, 0, need))
}

func firstAdmitting(spots []spot, need spot) int {
	for i, s := range spots {
		if s.admits(need) {
			return i
		}
	}
	return none
}

// search looks under a node whose staircase admits the item.
func (x *firstFit) search(level, node int, need spot) int {
	notch := noSpot
	if level == 0 {
		spots := x.leaf(node)
		if i := firstAdmitting(spots, need); i != none {
			return node<<leafBits + i
		}
		notch = notchAmong(spots, need.load)
	} else {
		children := x.children(level, node)
		for i := range children {
			room := children[i].roomAt(need.load)
			if room >= need.room {
				if number := x.search(level-1, node<<branchBits+i, need); number != none {
					return number
				}
				room = children[i].roomAt(need.load)
			}
			notch.room = max(notch.room, room)
		}
		for _, child := range children {
			if i := child.above(notch.room); i < len(child) {
				notch.load = min(notch.load, child[i].load)
			}
		}
	}
	x.editable(level, node).cut(notch)
	return none
}

// notchAmong returns the most room at a load of up to bears, and the least
// load at which there is more.
func notchAmong(spots []spot, bears int64) spot {
	notch := noSpot
	for _, s := range spots {
		notch.room = max(notch.room, s.room|(bears-s.load)>>63)
	}
	for _, s := range spots {
		notch.load = min(notch.load, s.load|int64(uint64((s.room-notch.room-1)>>63)>>1))
	}
	return notch
}

// editable returns a node's staircase with space for one more step.
func (x *firstFit) editable(level, node int) *staircase {
	s := &x.levels[level][node]
	if len(*s) >= min(x.maxSteps, 2<<(leafBits+level*branchBits)) {
		s.halve()
		for _, step := range *s {
			x.raise(level+1, node>>branchBits, step)
		}
	}
	return s
}

// raise makes a node and those above it cover a spot. A node covers all that
// its children do, so it can stop at the first that needs no change.
func (x *firstFit) raise(level, node int, s spot) {
	for level < len(x.levels) && x.editable(level, node).raise(s) {
		level, node = level+1, node>>branchBits
	}
}

// prefetch reads what a release from a bin will.
func (x *firstFit) prefetch(number int32) (read int32) {
	if len(x.levels) > 0 && len(x.levels[0][number>>leafBits]) > 0 {
		read = int32(x.levels[0][number>>leafBits][0].load)
	}
	return read + int32(x.spots[number].room)
}

func (x *firstFit) update(number int32, b *bin) {
	for int(number) >= len(x.spots) {
		x.grow()
	}
	before, now := x.spots[number], b.spot()
	x.spots[number] = now
	if now.room > 0 && (now.room > before.room || now.load < before.load) {
		x.raise(0, int(number)>>leafBits, now)
	}
}

func (x *firstFit) leaf(node int) []spot {
	return x.spots[node<<leafBits : min((node+1)<<leafBits, len(x.spots))]
}

func (x *firstFit) children(level, node int) []staircase {
	below := x.levels[level-1]
	return below[node<<branchBits : min((node+1)<<branchBits, len(below))]
}

// grow adds an empty bin, and the nodes above it.
func (x *firstFit) grow() {
	number := len(x.spots)
	x.spots = append(x.spots, noSpot)
	if number == 0 || number%(1<<leafBits) != 0 {
		return
	}
	// A longer staircase costs more to edit, and a coarser one misleads more
	// searches. The two balance at a multiple of √n.
	x.maxSteps = 16 * int(math.Sqrt(float64(number)))
	if len(x.levels) == 0 {
		var leaf staircase
		for _, s := range x.spots {
			if s.room > 0 {
				leaf.raise(s)
			}
		}
		x.levels = [][]staircase{{leaf}}
	}
	for level := 0; level < len(x.levels); level++ {
		nodes := x.levels[level]
		if number>>(leafBits+level*branchBits) < len(nodes) {
			return
		}
		x.levels[level] = append(nodes, nil)
		if len(nodes) == 1 {
			x.levels = append(x.levels, []staircase{slices.Clone(nodes[0])})
		}
	}
}
