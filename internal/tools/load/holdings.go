package load

import (
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core/bound"
)

// holdings is what a run's items hold in the deployment, as the events tell it.
type holdings struct {
	bins      map[binGroup]*[]int32 // live items by bin number
	group     binGroup              // the latest, since a frame is of one class
	groupBins *[]int32
	bound     *bound.Tally
	live      map[itemKey]float64 // each item's fragility; nil unless they are to be released
}

type binGroup struct {
	cell  string
	class int
}

type itemKey struct {
	binGroup
	id string
}

func newHoldings(tally *bound.Tally, listItems bool) holdings {
	h := holdings{bins: map[binGroup]*[]int32{}, bound: tally}
	if listItems {
		h.live = map[itemKey]float64{}
	}
	return h
}

// apply takes in an assignment, an update or a release.
func (h *holdings) apply(e *codec.Event) {
	h.bound.Apply(e)
	if group := (binGroup{e.Cell, e.Class.Value}); group != h.group || h.groupBins == nil {
		h.group, h.groupBins = group, h.bins[group]
		if h.groupBins == nil {
			h.groupBins = new([]int32)
			h.bins[group] = h.groupBins
		}
	}
	if e.Kind == codec.Released {
		h.count(e.Bin, -1)
		delete(h.live, itemKey{h.group, e.ID})
		return
	}
	h.count(e.Bin, 1)
	if e.Kind == codec.Updated {
		h.count(e.FromBin, -1)
	}
	if h.live != nil {
		h.live[itemKey{h.group, e.ID}] = e.F
	}
}

func (h *holdings) count(bin int, change int32) {
	for len(*h.groupBins) <= bin {
		*h.groupBins = append(*h.groupBins, 0)
	}
	(*h.groupBins)[bin] += change
}

func (h *holdings) binsInUse() (used int) {
	for _, bins := range h.bins {
		for _, items := range *bins {
			if items > 0 {
				used++
			}
		}
	}
	return used
}

// items names each live item well enough to release it, however the deployment classifies.
func (h *holdings) items() (all []codec.Request) {
	for key, f := range h.live {
		all = append(all, codec.Request{Cell: key.cell, ID: key.id, F: f})
	}
	return all
}
