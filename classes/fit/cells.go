package fit

import "strings"

// cells holds the cells that have a live item.
type cells struct {
	byName map[string]*cell
	slab   slab[*cell]
	recent *cell // requests tend to come in runs of one cell
}

func (cs *cells) find(name string) *cell {
	if cs.recent == nil || cs.recent.name != name {
		cs.recent = cs.byName[name]
	}
	return cs.recent
}

func (cs *cells) open(name string) *cell {
	if c := cs.find(name); c != nil {
		return c
	}
	if cs.byName == nil {
		cs.byName = map[string]*cell{}
	}
	// The name may be part of a large payload, which it must not keep alive.
	c := &cell{name: strings.Clone(name), slot: cs.slab.take(), active: none, maxBins: -1}
	*cs.slab.at(c.slot), cs.byName[c.name] = c, c
	return c
}

func (cs *cells) closeIfEmpty(c *cell) {
	if c.live == 0 {
		delete(cs.byName, c.name)
		cs.slab.give(c.slot)
		cs.recent = nil
	}
}
