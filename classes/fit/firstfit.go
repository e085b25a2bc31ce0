package fit

import (
	"math"
	"slices"
)

const (
	leafBits   = 5 // a leaf covers 32 bins
	branchBits = 2 // any other node has 4 children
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
	bears := padded(f) - w
	if len(x.levels) == 0 {
		return int32(firstAdmitting(x.spots, w, bears))
	}
	top := len(x.levels) - 1
	if x.levels[top][0].roomAt(bears) < w {
		return none
	}
	return int32(x.search(top, 0, w, bears))
}

func firstAdmitting(spots []spot, w, bears float64) int {
	for i, s := range spots {
		if s.admits(w, bears) {
			return i
		}
	}
	return none
}

// search looks under a node whose staircase admits the item.
func (x *firstFit) search(level, node int, w, bears float64) int {
	notch := noSpot
	if level == 0 {
		first := node << leafBits
		spots := x.spots[first:min(first+1<<leafBits, len(x.spots))]
		if i := firstAdmitting(spots, w, bears); i != none {
			return first + i
		}
		notch = notchAmong(spots, bears)
	} else {
		first := node << branchBits
		children := x.levels[level-1]
		children = children[first:min(first+1<<branchBits, len(children))]
		for i := range children {
			room := children[i].roomAt(bears)
			if room >= w {
				if number := x.search(level-1, first+i, w, bears); number != none {
					return number
				}
				room = children[i].roomAt(bears)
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
func notchAmong(spots []spot, bears float64) spot {
	notch := noSpot
	for _, s := range spots {
		if s.room > notch.room && s.load <= bears {
			notch.room = s.room
		}
	}
	for _, s := range spots {
		if s.room > notch.room && s.load < notch.load {
			notch.load = s.load
		}
	}
	return notch
}

// editable returns a node's staircase with space for one more step.
func (x *firstFit) editable(level, node int) *staircase {
	s := &x.levels[level][node]
	s.shrink(min(x.maxSteps, 2<<(leafBits+level*branchBits)))
	return s
}

func (x *firstFit) update(number int32, b *bin) {
	for int(number) >= len(x.spots) {
		x.grow()
	}
	before, now := x.spots[number], b.spot()
	x.spots[number] = now
	if now.room <= 0 || (now.room <= before.room && now.load >= before.load) {
		return
	}
	for level := range x.levels {
		x.editable(level, int(number)>>(leafBits+level*branchBits)).raise(now)
	}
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
