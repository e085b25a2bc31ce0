package fit

import (
	"fmt"
	"slices"
)

// Policy is a rule for choosing a bin. When it finds none, the item opens a
// new bin, with the lowest number that is free.
type Policy string

// The policies.
const (
	// FirstFit takes the lowest-numbered bin that the item fits: the paper's AFF.
	FirstFit Policy = "first-fit"
	// NextFit tries only the bin that was opened last: the paper's ANF.
	NextFit Policy = "next-fit"
	// BestFit takes the bin that is left with the least room.
	BestFit Policy = "best-fit"
	// SameFragility is first fit among the bins of exactly the item's fragility.
	SameFragility Policy = "same-fragility"
	// RefinedFit keeps to bins whose limit is near the item's fragility, and
	// narrows what counts as near as the cell fills.
	RefinedFit Policy = "refined-fit"
	// LeastWaste takes the bin where the item uses up the least beyond its own
	// share, and opens a new one if that is too much for the room that lies idle.
	LeastWaste Policy = "least-waste"
)

// Policies lists every policy, the default first.
func Policies() []Policy {
	return []Policy{FirstFit, NextFit, BestFit, SameFragility, RefinedFit, LeastWaste}
}

// ParsePolicy returns the policy of the given name.
func ParsePolicy(name string) (Policy, error) {
	if !slices.Contains(Policies(), Policy(name)) {
		return "", fmt.Errorf("there is no policy %q; choose one of %v", name, Policies())
	}
	return Policy(name), nil
}

// An index finds a policy's choice among the bins of one cell. It is derived
// from the bins, so it can be dropped and built again at any time.
type index interface {
	// choose returns the bin for the item, or none.
	choose(c *cell, w, f float64) int32
	// update takes note of a bin's new state.
	update(number int32, b *bin)
}

func (p Policy) newIndex() index {
	switch p {
	case NextFit:
		return nextFit{}
	case BestFit:
		return &bestFit{}
	case SameFragility:
		return &sameFragility{}
	case RefinedFit:
		return &refinedFit{}
	case LeastWaste:
		return &leastWaste{}
	default:
		return &firstFit{}
	}
}

type nextFit struct{}

func (nextFit) choose(c *cell, w, f float64) int32 {
	if c.active != none && c.bins[c.active].spot().admits(spotFor(w, f)) {
		return c.active
	}
	return none
}

func (nextFit) update(int32, *bin) {}

// sameFragility orders bins by limit, and bins of one limit by number.
type sameFragility struct{ byLimit treap }

func (x *sameFragility) choose(c *cell, w, f float64) int32 {
	if number := x.byLimit.first(f, padded(f)-w); number != none && c.bins[number].limit == f {
		return number
	}
	return none
}

func (x *sameFragility) update(number int32, b *bin) {
	x.byLimit.set(number, b.isOpen(), b.limit, b.load)
}
