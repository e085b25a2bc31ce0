package fit

import (
	"hash/maphash"
	"strings"
)

// cells holds the cells that have a live item.
type cells struct {
	table
	slab   slab[*cell]
	seed   maphash.Seed // random against crafted names; no choice depends on it
	recent *cell        // requests tend to come in runs of one cell
}

func newCells() cells { return cells{table: newTable(), seed: maphash.MakeSeed()} }

func (cs *cells) hash(name string) uint32 { return uint32(maphash.String(cs.seed, name)) | inUse }

func (cs *cells) find(name string) *cell {
	if cs.recent != nil && cs.recent.name == name {
		return cs.recent
	}
	slot := cs.first(cs.hash(name), func(slot int32) bool { return (*cs.slab.at(slot)).name == name })
	if slot == none {
		return nil
	}
	cs.recent = *cs.slab.at(slot)
	return cs.recent
}

func (cs *cells) open(name string) *cell {
	if c := cs.find(name); c != nil {
		return c
	}
	// The name may be part of a large payload, which it must not keep alive.
	c := &cell{name: strings.Clone(name), slot: cs.slab.take(), active: none, maxBins: -1}
	*cs.slab.at(c.slot) = c
	cs.add(entry{cs.hash(name), c.slot})
	return c
}

func (cs *cells) closeIfEmpty(c *cell) {
	if c.live == 0 {
		cs.drop(entry{cs.hash(c.name), c.slot})
		cs.slab.give(c.slot)
		cs.recent = nil
	}
}
