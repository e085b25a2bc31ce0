package fit

import (
	"slices"
	"sort"
)

// blockSteps is the most steps that one edit has to move.
const blockSteps = 128

// front is a staircase in blocks, none of them empty. Nearly always it is one
// block, but an input can make every bin a step.
type front []staircase

// byLoad returns the last block that starts at or below a load, or the first.
func (f front) byLoad(load int64) int {
	if len(f) == 1 {
		return 0
	}
	return sort.Search(len(f)-1, func(i int) bool { return f[i+1][0].load > load })
}

// byRoom returns the first block that ends above a room, or the last.
func (f front) byRoom(room int64) int {
	if len(f) == 1 {
		return 0
	}
	return sort.Search(len(f)-1, func(i int) bool { return f[i][len(f[i])-1].room > room })
}

// roomAt returns the most room on offer under at most the given load.
func (f front) roomAt(load int64) int64 {
	if len(f) > 0 {
		block := f[f.byLoad(load)]
		if n := block.upTo(load); n > 0 {
			return block[n-1].room
		}
	}
	return noSpot.room
}

// loadFor returns the least load at which there is more than the given room.
func (f front) loadFor(room int64) int64 {
	if len(f) > 0 {
		block := f[f.byRoom(room)]
		if i := block.above(room); i < len(block) {
			return block[i].load
		}
	}
	return noSpot.load
}

// raise makes the front cover a spot, and reports whether that changed it.
func (f *front) raise(s spot) bool {
	if len(*f) == 0 {
		*f = append(*f, staircase{s})
		return true
	}
	block := f.join(f.byLoad(s.load), f.byRoom(s.room))
	changed := (*f)[block].raise(s)
	f.tidy(block)
	return changed
}

// cut records that no bin has both less load and more room than the notch.
func (f *front) cut(notch spot) {
	if len(*f) > 0 {
		block := f.join(f.byRoom(notch.room), f.byLoad(notch.load))
		(*f)[block].cut(notch)
		f.tidy(block)
	}
}

// join makes one block of those that an edit reaches, and returns it.
func (f *front) join(first, last int) int {
	if first < last {
		*f = slices.Replace(*f, first, last+1, slices.Concat((*f)[first:last+1]...))
	}
	return first
}

func (f *front) tidy(block int) {
	switch steps := (*f)[block]; {
	case len(steps) == 0:
		*f = slices.Delete(*f, block, block+1)
	case len(steps) > blockSteps:
		half := len(steps) / 2
		*f = slices.Replace(*f, block, block+1, slices.Clone(steps[:half]), slices.Clone(steps[half:]))
	}
}

// corner returns the one step that covers the whole front.
func (f front) corner() spot {
	last := f[len(f)-1]
	return spot{f[0][0].load, last[len(last)-1].room}
}

func (f front) clone() front {
	blocks := make(front, len(f))
	for i := range f {
		blocks[i] = slices.Clone(f[i])
	}
	return blocks
}
