package fit

// PrefetchItems is the most items that one call to [Packer.Prefetch] uses.
const PrefetchItems = 64

// Prefetch says that the items with these cells and ids are about to be
// assigned or released. It changes nothing but the time that will take.
//
// A request touches several cache lines, each reached through the last. Here each
// step is taken for all the items together, so that the misses overlap.
//
// It is for fragpack's own workers, not for users.
func (p *Packer) Prefetch(soon []Item) {
	soon = soon[:min(len(soon), PrefetchItems)]
	var cells [PrefetchItems]*cell
	p.prefetched = p.prefetchCells(soon, cells[:]) + p.prefetchItems(soon, cells[:])
}

// The functions below return a sum of what they read, which keeps the compiler from dropping the loads.

// prefetchCells fills cells with what are most likely the items' cells, or with nil.
func (p *Packer) prefetchCells(soon []Item, cells []*cell) (read int32) {
	if p.cells.count <= 1 {
		for i := range soon {
			cells[i] = p.cells.recent
		}
		return 0
	}
	var hashes [PrefetchItems]uint32
	for i := range soon {
		hashes[i] = p.cells.hash(soon[i].Cell)
	}
	for _, hash := range hashes[:len(soon)] {
		read += p.cells.prefetch(hash)
	}
	for i, hash := range hashes[:len(soon)] {
		if slot := p.cells.likely(hash); slot != none {
			cells[i] = *p.cells.slab.at(slot)
		}
	}
	for _, c := range cells[:len(soon)] {
		if c != nil {
			read += c.slot + int32(len(c.wide)+c.maxBins)
		}
	}
	for _, c := range cells[:len(soon)] {
		if c != nil && c.name != "" {
			read += int32(c.name[0]) + c.prefetchBins()
		}
	}
	for _, c := range cells[:len(soon)] {
		if x := c.leastWaste(); x != nil && len(x.fills) > 0 {
			read += int32(x.fills[0] + x.fills[len(x.fills)/2] + x.fills[len(x.fills)-1])
		}
	}
	return read
}

// prefetchBins reads those of a small cell, which a choice goes through one by one.
func (c *cell) prefetchBins() (read int32) {
	const most = 32
	for i := range c.bins[:min(len(c.bins), most)] {
		read += c.bins[i].top
	}
	if x := c.leastWaste(); x != nil {
		read += int32(x.filled)
	}
	return read
}

func (c *cell) leastWaste() *leastWaste {
	if c == nil {
		return nil
	}
	x, _ := c.index.(*leastWaste)
	return x
}

// prefetchExtras reads the tags and the expiries of some items, where those are in use.
func (p *Packer) prefetchExtras(slots []int32) (read int32) {
	links := &p.expiries.links
	for _, slot := range slots {
		if slot < p.tags.size {
			read += int32(*p.tags.at(slot))
		}
		if slot+maxLanes < links.size {
			read += links.at(slot + maxLanes).prev
		}
	}
	for _, slot := range slots {
		if slot+maxLanes < links.size {
			l := links.at(slot + maxLanes)
			read += links.at(l.prev).next + links.at(l.next).prev
		}
	}
	return read
}

func (p *Packer) prefetchItems(soon []Item, cells []*cell) (read int32) {
	var (
		hashes [PrefetchItems]uint32
		slots  [PrefetchItems]int32
		live   [PrefetchItems]*item
	)
	count := 0
	for i, c := range cells[:len(soon)] {
		if c != nil {
			cells[count], hashes[count] = c, p.items.hash(c.slot, soon[i].ID)
			count++
		}
	}
	for _, hash := range hashes[:count] {
		read += p.items.prefetch(hash)
	}
	hits := 0
	for n, hash := range hashes[:count] {
		if slot := p.items.likely(hash); slot != none {
			cells[hits], slots[hits], live[hits] = cells[n], slot, p.items.at(slot)
			hits++
		}
	}
	for _, it := range live[:hits] {
		read += it.bin
	}
	read += p.prefetchExtras(slots[:hits])
	for n, it := range live[:hits] {
		// A link that is none reads slot 0 instead, which costs less than a branch.
		read += p.items.at(max(it.prev, 0)).bin + p.items.at(max(it.next, 0)).bin + p.items.at(max(it.child, 0)).bin
		if c := cells[n]; c.slot == it.cell {
			read += c.bins[it.bin].top
		}
	}
	for n, it := range live[:hits] {
		if c := cells[n]; c.slot == it.cell {
			read += p.items.at(c.bins[it.bin].top).bin
			if x, ok := c.index.(*firstFit); ok {
				read += x.prefetch(it.bin)
			}
		}
	}
	return read
}
