// Package bound computes a lower bound on the bins that any packing needs.
//
// It sorts items by rising fragility and pours them into bins in that order,
// splitting the one that overflows. A bin holds as much as the fragility of the
// first item, or part of one, in it. That is never below the paper's ⌈Σ w/f⌉.
package bound

import (
	"maps"
	"math"
	"slices"

	"github.com/fragpack/fragpack/codec"
)

// Precision is how many bits of a fragility's mantissa tell items apart.
type Precision uint

// The precisions.
const (
	Exact Precision = 52
	// Coarse rounds fragilities up by at most 0.4%, which keeps the bound sound
	// and its memory small however many items pass.
	Coarse Precision = 8
)

// slack keeps the bound sound against the rounding of its sums.
const slack = 1e-9

// Tally holds the live items of any number of cells.
type Tally struct {
	shift uint
	cells map[string]map[uint64]group
}

// group is the items whose fragilities agree to the tally's precision.
type group struct {
	weight, fragility float64 // the sum, and the greatest seen
	items             int
}

// New returns an empty tally.
func New(p Precision) *Tally { return &Tally{uint(Exact - p), map[string]map[uint64]group{}} }

// Apply counts an item that was assigned, or takes back one that was released.
func (t *Tally) Apply(e *codec.Event) {
	switch e.Kind {
	case codec.Assigned:
		t.add(e.Cell, e.W, e.F)
	case codec.Released:
		t.remove(e.Cell, e.W, e.F)
	case codec.Duplicate, codec.Rejected:
	}
}

func (t *Tally) add(cell string, w, f float64) {
	groups, key := t.cells[cell], math.Float64bits(f)>>t.shift
	if groups == nil {
		groups = map[uint64]group{}
		t.cells[cell] = groups
	}
	g := groups[key]
	groups[key] = group{g.weight + w, max(g.fragility, f), g.items + 1}
}

func (t *Tally) remove(cell string, w, f float64) {
	groups, key := t.cells[cell], math.Float64bits(f)>>t.shift
	if g := groups[key]; g.items > 1 {
		groups[key] = group{g.weight - w, g.fragility, g.items - 1}
		return
	}
	delete(groups, key)
	if len(groups) == 0 {
		delete(t.cells, cell)
	}
}

// Bins returns the bound.
func (t *Tally) Bins() (bins int) {
	for _, groups := range t.cells {
		room := 0.0
		for i, key := range slices.Sorted(maps.Keys(groups)) {
			g := groups[key]
			room -= g.weight
			if room < 0 || i == 0 {
				capacity := g.fragility * (1 + slack)
				more := max(1, math.Ceil(-room/capacity))
				bins += int(more)
				room += more * capacity
			}
		}
	}
	return bins
}
