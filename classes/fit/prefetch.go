package fit

// PrefetchItems is the most items that one call to [Packer.Prefetch] heeds.
const PrefetchItems = 64

// Prefetch says that the items with these cells and ids are about to be
// assigned or released. It changes nothing but the time that will take.
//
// A request touches several cache lines, each reached through the last. Here each
// step is taken for all the items together, so that the misses overlap.
func (p *Packer) Prefetch(soon []Item) {
	var (
		cells  [PrefetchItems]*cell
		hashes [PrefetchItems]uint32
		live   [PrefetchItems]*item
		read   int32 // keeps the compiler from dropping the loads
	)
	count := 0
	for i := range soon[:min(len(soon), PrefetchItems)] {
		if c := p.cells.find(soon[i].Cell); c != nil {
			cells[count], hashes[count] = c, p.items.hash(c.slot, soon[i].ID)
			count++
		}
	}
	table, mask := p.items.table, uint32(len(p.items.table)-1)
	for _, hash := range hashes[:count] {
		read += table[hash&mask].slot + table[(hash+3)&mask].slot
	}
	hits := 0
	for n, hash := range hashes[:count] {
		for i := hash & mask; table[i].hash != 0; i = (i + 1) & mask {
			if table[i].hash == hash {
				cells[hits], live[hits] = cells[n], p.items.at(table[i].slot)
				hits++
				break
			}
		}
	}
	for _, it := range live[:hits] {
		read += it.bin
	}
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
	p.prefetched = read
}
