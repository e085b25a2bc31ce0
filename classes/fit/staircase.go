package fit

import "slices"

// staircase is an optimistic summary of some bins: whatever item one of them
// admits, one of the steps admits too. Steps rise in both load and room.
// The searches use arithmetic for their comparisons, and need one step or more.
type staircase []spot

// upTo counts the steps whose load is at most the given one.
func (s staircase) upTo(load int64) int {
	at := 0
	for n := len(s); n > 1; n -= n / 2 {
		at += n / 2 &^ int((load-s[at+n/2].load)>>63)
	}
	return at + 1 + int((load-s[at].load)>>63)
}

// above returns the index of the first step with more than the given room.
func (s staircase) above(room int64) int {
	at := 0
	for n := len(s); n > 1; n -= n / 2 {
		at += n / 2 &^ int((room-s[at+n/2].room)>>63)
	}
	return at + 1 + int((room-s[at].room)>>63)
}

// raise makes the staircase cover a bin, and reports whether that changed it.
func (s *staircase) raise(bin spot) bool {
	steps := *s
	from := steps.upTo(bin.load)
	if from > 0 && steps[from-1].room >= bin.room {
		return false
	}
	to := from
	if from > 0 && steps[from-1].load == bin.load {
		from--
	}
	for to < len(steps) && steps[to].room <= bin.room {
		to++
	}
	*s = slices.Replace(steps, from, to, bin)
	return true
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
