package fit

import (
	"math"
	"slices"
)

// staircase is an optimistic summary of some bins: whatever item one of them
// admits, one of the steps admits too. Steps rise in both load and room.
type staircase []spot

// upTo counts the steps whose load is at most the given one.
func (s staircase) upTo(load float64) int {
	// Loads are positive, so they order as their bits do, and integers compare
	// without a branch to mispredict.
	if len(s) == 0 || s[0].load > load {
		return 0
	}
	bits, at := int64(math.Float64bits(load)), 0
	for n := len(s); n > 1; n -= n / 2 {
		below := (bits - int64(math.Float64bits(s[at+n/2].load))) >> 63
		at += n / 2 &^ int(below)
	}
	return at + 1
}

// roomAt returns the most room on offer under at most the given load.
func (s staircase) roomAt(load float64) float64 {
	if n := s.upTo(load); n > 0 {
		return s[n-1].room
	}
	return noSpot.room
}

// above returns the index of the first step with more than the given room.
func (s staircase) above(room float64) int {
	low, high := 0, len(s)
	for low < high {
		if mid := (low + high) / 2; s[mid].room > room {
			high = mid
		} else {
			low = mid + 1
		}
	}
	return low
}

// raise makes the staircase cover a bin.
func (s *staircase) raise(bin spot) {
	steps := *s
	from := steps.upTo(bin.load)
	if from > 0 && steps[from-1].room >= bin.room {
		return
	}
	to := from
	if from > 0 && steps[from-1].load == bin.load {
		from--
	}
	for to < len(steps) && steps[to].room <= bin.room {
		to++
	}
	*s = slices.Replace(steps, from, to, bin)
}

// cut records that no bin has both less load and more room than the notch.
func (s *staircase) cut(notch spot) {
	steps := *s
	from := steps.above(notch.room)
	to := from
	for to < len(steps) && steps[to].load < notch.load {
		to++
	}
	if from == to {
		return
	}
	kept := make([]spot, 0, 2)
	if notch.room > 0 && (from == 0 || steps[from-1].room < notch.room) {
		kept = append(kept, spot{steps[from].load, notch.room})
	}
	if notch.load < noSpot.load && (to == len(steps) || steps[to].load > notch.load) {
		kept = append(kept, spot{notch.load, steps[to-1].room})
	}
	*s = slices.Replace(steps, from, to, kept...)
}

// shrink halves a staircase that has reached the given length, by covering
// each pair of steps with one.
func (s *staircase) shrink(most int) {
	steps := *s
	if len(steps) < most {
		return
	}
	for i := 0; i < len(steps); i += 2 {
		steps[i/2] = spot{steps[i].load, steps[min(i+1, len(steps)-1)].room}
	}
	*s = steps[:(len(steps)+1)/2]
}
