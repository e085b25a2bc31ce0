package fit

import "iter"

// Stats sums up a Packer.
type Stats struct {
	Items int
	Bins  int     // non-empty ones
	Fill  float64 // Σ w/f, rounded down: no packing of the items takes fewer bins
}

// Bin describes a non-empty bin.
type Bin struct {
	Number      int
	Items       int
	Load, Limit float64
}

// Stats returns the totals over all cells.
func (p *Packer) Stats() Stats { return Stats{p.items.count, p.bins, float64(p.fill) / shareUnit} }

// Lookup finds a live item.
func (p *Packer) Lookup(cellName, id string) (Placement, bool) {
	_, _, slot := p.locate(cellName, id)
	if slot == none {
		return Placement{}, false
	}
	it := p.items.at(slot)
	return Placement{Item{cellName, id, it.w, it.f}, int(it.bin)}, true
}

// Cells yields each cell that has a live item, with its count of bins, in no
// particular order.
func (p *Packer) Cells() iter.Seq2[string, int] {
	return func(yield func(string, int) bool) {
		for slot := range p.cells.slab.size {
			if c := *p.cells.slab.at(slot); c != nil && !yield(c.name, c.used) {
				return
			}
		}
	}
}

// CellStats sums up a cell.
type CellStats struct {
	Items, Bins int
	MaxBins     int // of the latest request that this Packer decided there; -1 if there was none
}

// Cell returns the totals of one cell, which may have no live item.
func (p *Packer) Cell(name string) CellStats {
	c := p.cells.find(name)
	if c == nil {
		return CellStats{MaxBins: -1}
	}
	return CellStats{c.live, c.used, c.maxBins}
}

// Bins yields a cell's non-empty bins in order, from the given number on.
func (p *Packer) Bins(cellName string, from int) iter.Seq[Bin] {
	return func(yield func(Bin) bool) {
		c := p.cells.find(cellName)
		for n := max(from, 0); c != nil && n < len(c.bins); n++ {
			if b := &c.bins[n]; b.count > 0 && !yield(Bin{n, int(b.count), b.load, b.limit}) {
				return
			}
		}
	}
}

// Items yields the items of a bin, the most fragile first and the rest in no
// particular order.
func (p *Packer) Items(cellName string, number int) iter.Seq[Item] {
	return func(yield func(Item) bool) {
		c := p.cells.find(cellName)
		if c == nil || number < 0 || number >= len(c.bins) {
			return
		}
		for todo := []int32{c.bins[number].top}; len(todo) > 0; {
			slot := todo[len(todo)-1]
			todo = todo[:len(todo)-1]
			if slot == none {
				continue
			}
			it := p.items.at(slot)
			if !yield(Item{c.name, string(p.items.idOf(it)), it.w, it.f}) {
				return
			}
			todo = append(todo, it.next, it.child)
		}
	}
}
