package fit

import "math"

const (
	leafBits   = 5 // a leaf covers 32 bins
	branchBits = 3 // any other node has 8 children
)

// firstFit finds the lowest-numbered bin with enough room and little enough load. That
// is a search in two dimensions, which a tree of maxima cannot guide. So each node of
// this tree over bin numbers keeps a staircase of the bins below it.
//
// Invariant: a node's staircase admits every item that a bin below it admits. It may
// admit more, because it is not updated when a bin fills up. A search that then finds
// nothing under the node corrects the staircase. Only the bins themselves decide the
// answer, so it is always exact.
type firstFit struct {
	spots  []spot    // by bin number
	levels [][]front // leaves first, up to one root; empty while one leaf holds all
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

// search looks under a node whose staircase admits the item. If it finds
// nothing, it notes the most room at the item's load, and the least load at
// which there is more.
func (x *firstFit) search(level, node int, need spot) int {
	notch := noSpot
	if level == 0 {
		spots := x.spots[node<<leafBits : min((node+1)<<leafBits, len(x.spots))]
		if i := firstAdmitting(spots, need); i != none {
			return node<<leafBits + i
		}
		notch = notchAmong(spots, need.load)
	} else {
		children := x.levels[level-1]
		children = children[node<<branchBits : min((node+1)<<branchBits, len(children))]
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
			notch.load = min(notch.load, child.loadFor(notch.room))
		}
	}
	x.editable(level, node).cut(notch)
	return none
}

// notchAmong masks out the spots that do not count, instead of branching on
// them: x>>63 is all ones if x is negative.
func notchAmong(spots []spot, load int64) spot {
	notch := noSpot
	for _, s := range spots {
		notch.room = max(notch.room, s.room|(load-s.load)>>63)
	}
	for _, s := range spots {
		notch.load = min(notch.load, s.load|(s.room-notch.room-1)>>63&math.MaxInt64)
	}
	return notch
}

// editable returns a node's front. One with far more blocks than its bins could
// fill is mostly stale, and starts again as a single step.
func (x *firstFit) editable(level, node int) *front {
	f := &x.levels[level][node]
	if bins := 1 << (leafBits + level*branchBits); len(*f) > 1+4*bins/blockSteps {
		corner := f.corner()
		*f = front{{corner}}
		x.raise(level+1, node>>branchBits, corner)
	}
	return f
}

// raise makes a node and those above it cover a spot. A node covers all that
// its children do, so it can stop at the first that needs no change.
func (x *firstFit) raise(level, node int, s spot) {
	for s.room > 0 && level < len(x.levels) && x.editable(level, node).raise(s) {
		level, node = level+1, node>>branchBits
	}
}

func (x *firstFit) update(number int32, b *bin) {
	for int(number) >= len(x.spots) {
		x.grow()
	}
	before, now := x.spots[number], b.spot()
	x.spots[number] = now
	if now.room > before.room || now.load < before.load {
		x.raise(0, int(number)>>leafBits, now)
	}
}

// grow adds an empty bin, and the nodes above it.
func (x *firstFit) grow() {
	number := len(x.spots)
	x.spots = append(x.spots, noSpot)
	if number == 0 || number%(1<<leafBits) != 0 {
		return
	}
	if len(x.levels) == 0 {
		x.levels = [][]front{{nil}}
		for _, s := range x.spots {
			x.raise(0, 0, s)
		}
	}
	for level := 0; level < len(x.levels); level++ {
		nodes := x.levels[level]
		if number>>(leafBits+level*branchBits) < len(nodes) {
			return
		}
		x.levels[level] = append(nodes, nil)
		if len(nodes) == 1 {
			x.levels = append(x.levels, []front{nodes[0].clone()})
		}
	}
}

// prefetch reads what a release from a bin will.
func (x *firstFit) prefetch(number int32) (read int32) {
	if len(x.levels) > 0 && len(x.levels[0][number>>leafBits]) > 0 {
		read = int32(x.levels[0][number>>leafBits][0][0].load)
	}
	return read + int32(x.spots[number].room)
}
