// Package bound computes a lower bound on the bins that any packing needs.
//
// It sorts items by rising fragility and pours them into bins in that order,
// splitting the one that overflows. A bin holds as much as the fragility of the
// first item, or part of one, in it. That is never below the paper's ⌈Σ w/f⌉.
package bound

import (
	"cmp"
	"hash/maphash"
	"maps"
	"math"
	"math/bits"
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

// Tally holds the live items of any number of cells. It knows cells and items by
// 64-bit hashes, so that it holds no strings for the collector to follow.
type Tally struct {
	shift uint
	seed  maphash.Seed
	// One map serves all cells, since a map for each would cost more cache misses.
	groups map[uint64]group
	// items takes the place of groups in a tally that follows updates, because an
	// update's event does not give the item's old size.
	items map[uint64]item
}

type item struct {
	cell uint64
	w, f float64
}

// group is the items of a cell whose fragilities agree to the tally's precision.
type group struct {
	cell              uint64
	weight, fragility float64 // the sum, and the greatest seen
	items             int
}

// New returns an empty tally, for events that include no update.
func New(p Precision) *Tally {
	return &Tally{shift: uint(Exact - p), seed: maphash.MakeSeed(), groups: map[uint64]group{}}
}

// NewWithUpdates returns an empty tally that takes memory for each live item.
// An id must be unique among the live items of its cell.
func NewWithUpdates() *Tally {
	t := New(Exact)
	t.items = map[uint64]item{}
	return t
}

// Apply takes in an event.
func (t *Tally) Apply(e *codec.Event) {
	if e.Kind == codec.Duplicate || e.Kind == codec.Rejected {
		return
	}
	cell := maphash.String(t.seed, e.Cell)
	switch {
	case t.items != nil && e.Kind == codec.Released:
		delete(t.items, t.key(cell, e.ID))
	case t.items != nil:
		t.items[t.key(cell, e.ID)] = item{cell, e.W, e.F}
	case e.Kind == codec.Released:
		t.remove(cell, e.W, e.F)
	default:
		t.add(cell, e.W, e.F)
	}
}

// key is not symmetric, so an item "a" of cell "b" differs from an item "b" of cell "a".
func (t *Tally) key(cell uint64, id string) uint64 {
	return bits.RotateLeft64(cell, 1) ^ maphash.String(t.seed, id)
}

// groupKey is as unlikely to be shared by two cells as a hash is.
func (t *Tally) groupKey(cell uint64, f float64) uint64 { return cell + math.Float64bits(f)>>t.shift }

func (t *Tally) add(cell uint64, w, f float64) {
	key := t.groupKey(cell, f)
	g := t.groups[key]
	t.groups[key] = group{cell, g.weight + w, max(g.fragility, f), g.items + 1}
}

func (t *Tally) remove(cell uint64, w, f float64) {
	key := t.groupKey(cell, f)
	if g := t.groups[key]; g.items > 1 {
		t.groups[key] = group{cell, g.weight - w, g.fragility, g.items - 1}
	} else {
		delete(t.groups, key)
	}
}

// Bins returns the bound.
func (t *Tally) Bins() (bins int) {
	if t.items != nil {
		clear(t.groups)
		for _, it := range t.items {
			t.add(it.cell, it.w, it.f)
		}
	}
	groups := slices.AppendSeq(make([]group, 0, len(t.groups)), maps.Values(t.groups))
	slices.SortFunc(groups, func(a, b group) int {
		return cmp.Or(cmp.Compare(a.cell, b.cell), cmp.Compare(a.fragility, b.fragility))
	})
	room := 0.0
	for i, g := range groups {
		first := i == 0 || g.cell != groups[i-1].cell
		if first {
			room = 0
		}
		room -= g.weight
		if room < 0 || first {
			capacity := g.fragility * (1 + slack)
			more := max(1, math.Ceil(-room/capacity))
			bins += int(more)
			room += more * capacity
		}
	}
	return bins
}
