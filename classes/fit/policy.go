package fit

import (
	"fmt"
	"slices"
)

// Policy is a rule for choosing a bin. When it finds none, the item opens a
// new bin, with the lowest number that is free.
type Policy string

// The policies. The paper is that of Chan and others, which docs/algorithms.md cites.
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
	// Spread uses a cell's budget to give every item headroom, and keeps a few bins empty
	// for an item that fits nowhere else. With no budget it is LeastWaste.
	Spread Policy = "spread"
)

// policyRow is what is known about a policy.
type policyRow struct {
	name Policy
	// format is the first stored format that knows the policy, so that older workers refuse it.
	format   int
	newIndex func() index
}

// policies has a row for each policy, the default first.
var policies = []policyRow{
	{FirstFit, 1, func() index { return &firstFit{} }},
	{NextFit, 1, func() index { return nextFit{} }},
	{BestFit, 1, func() index { return &bestFit{} }},
	{SameFragility, 1, func() index { return &sameFragility{} }},
	{RefinedFit, 1, func() index { return &refinedFit{} }},
	{LeastWaste, 2, func() index { return &leastWaste{} }},
	{Spread, 4, func() index { return &leastWaste{} }},
}

// row returns a policy's row, or the default's if there is no such policy.
func (p Policy) row() policyRow {
	return policies[max(0, slices.IndexFunc(policies, func(r policyRow) bool { return r.name == p }))]
}

// Policies lists every policy, the default first.
func Policies() (all []Policy) {
	for _, row := range policies {
		all = append(all, row.name)
	}
	return all
}

// FormatVersion returns the first stored format that knows the policy. It is for fragpack's own use.
func (p Policy) FormatVersion() int { return p.row().format }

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

// An anyFitIndex can also find a bin that fits when its policy has declined them all, which a cell at its
// budget needs. For any other index the cell keeps a second one, of first fit.
type anyFitIndex interface {
	chooseAnyFit(c *cell, w, f float64) int32
}

// First fit and best fit decline no bin that fits.
func (*firstFit) chooseAnyFit(*cell, float64, float64) int32 { return none }
func (*bestFit) chooseAnyFit(*cell, float64, float64) int32  { return none }

func (x *leastWaste) chooseAnyFit(c *cell, w, f float64) int32 {
	number, _ := x.cheapest(c, w, f, 0)
	return number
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
