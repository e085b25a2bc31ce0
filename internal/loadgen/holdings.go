package loadgen

import (
	"hash/maphash"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core/bound"
)

// holdings is what a run's items hold in the deployment, as the events tell it.
type holdings struct {
	// bins counts the live items of each bin in use. Its keys are hashes, which spares each
	// event the cache misses of comparing a cell's name.
	bins  map[uint64]int32
	seed  maphash.Seed
	bound *bound.Tally
	live  map[itemKey]float64 // each item's fragility; nil unless they are to be released
}

type itemKey struct {
	cell, id string
	class    int
}

func newHoldings(tally *bound.Tally, listItems bool) holdings {
	h := holdings{bins: map[uint64]int32{}, seed: maphash.MakeSeed(), bound: tally}
	if listItems {
		h.live = map[itemKey]float64{}
	}
	return h
}

// apply takes in an assignment, an update or a release.
func (h *holdings) apply(e *codec.Event) {
	h.bound.Apply(e)
	item, firstBin := itemKey{e.Cell, e.ID, e.Class.Value}, maphash.String(h.seed, e.Cell)+uint64(e.Class.Value)<<32
	if e.Kind == codec.Released {
		h.leave(firstBin + uint64(e.Bin))
		delete(h.live, item)
		return
	}
	h.bins[firstBin+uint64(e.Bin)]++
	if e.Kind == codec.Updated {
		h.leave(firstBin + uint64(e.FromBin))
	}
	if h.live != nil {
		h.live[item] = e.F
	}
}

func (h *holdings) leave(bin uint64) {
	if items := h.bins[bin]; items > 1 {
		h.bins[bin] = items - 1
	} else {
		delete(h.bins, bin)
	}
}

// items names each live item well enough to release it, however the deployment classifies.
func (h *holdings) items() (all []codec.Request) {
	for key, f := range h.live {
		all = append(all, codec.Request{Cell: key.cell, ID: key.id, F: f})
	}
	return all
}
