package fit

import "slices"

// unindexedBins is the most bins that first fit looks through one by one.
const unindexedBins = 8

// cell holds the bins that its items may share.
type cell struct {
	name       string
	slot       int32 // its place in cells.slab, which is how items refer to it
	active     int32 // the bin of the latest assignment, until that bin empties
	bins       []bin // by number
	used       int   // non-empty bins
	usedClosed int   // those among them that are closed
	live       int
	free       numberHeap // holds every empty bin, and perhaps some that were filled since
	wide       wideSums
	index      index // nil until a choice needs it
	// fallback finds any bin that an item fits, for a policy that is choosy when
	// the budget is spent. It is nil until that happens.
	fallback index
	byLimit  *limitOrder // nil while a look at every bin is quicker
	maxBins  int         // of the latest request; -1 before any
	closes   bool        // the bins numbered at or above that take no new item

	scanned     uint64 // the latest scan that has noted savedActive
	savedActive int32
}

// adopt takes on the budget of a request.
func (c *cell) adopt(options Terms) {
	closes := options.Closes && options.MaxBins > 0
	changed := closes != c.closes || (closes && options.MaxBins != c.maxBins)
	c.maxBins, c.closes = options.MaxBins, closes
	if changed {
		c.usedClosed = 0
		for number := range c.bins {
			b := &c.bins[number]
			if b.closed = c.isClosed(number); b.closed && b.count > 0 {
				c.usedClosed++
			}
		}
		c.dropIndexes()
	}
}

func (c *cell) isClosed(number int) bool { return c.closes && number >= c.maxBins }

// choose returns the bin for an item, which may be a new one. It returns none
// if the item fits no bin, and the budget allows no other.
func (c *cell) choose(policy Policy, w, f float64) int32 {
	if c.spreads(policy) {
		return c.spread(none, w, f, 0)
	}
	if number := c.preferred(policy, w, f); number != none {
		return number
	}
	fresh := c.lowestEmpty()
	if c.isClosed(int(fresh)) || (!c.closes && c.maxBins > 0 && c.used >= c.maxBins) {
		return c.chooseAnyFit(w, f)
	}
	return fresh
}

func (c *cell) lowestEmpty() int32 {
	for len(c.free) > 0 && c.bins[c.free[0]].count > 0 {
		c.bins[c.free.pop()].listed = false
	}
	if len(c.free) > 0 {
		return c.free[0]
	}
	return int32(len(c.bins))
}

// countUse takes note of a bin that is opened, or with -1 of one that is emptied.
func (c *cell) countUse(b *bin, change int) {
	c.used += change
	if b.closed {
		c.usedClosed += change
	}
}

// preferred returns the policy's choice among the bins in use, or none.
func (c *cell) preferred(policy Policy, w, f float64) int32 {
	if c.index != nil {
		return c.index.choose(c, w, f)
	}
	// Most cells are small, and an index would only be more memory to fetch.
	if policy == FirstFit && len(c.bins) <= unindexedBins {
		need := spotFor(w, f)
		return int32(slices.IndexFunc(c.bins, func(b bin) bool { return b.spot().admits(need) }))
	}
	c.index = c.fill(policy.row().newIndex())
	return c.index.choose(c, w, f)
}

// chooseAnyFit returns a bin that the item fits although the policy declined them all, or none.
func (c *cell) chooseAnyFit(w, f float64) int32 {
	switch x := c.index.(type) {
	case nil:
		return none
	case anyFitIndex:
		return x.chooseAnyFit(c, w, f)
	}
	if c.fallback == nil {
		c.fallback = c.fill(&firstFit{})
	}
	return c.fallback.choose(c, w, f)
}

// fill enters every bin into an empty index.
func (c *cell) fill(x index) index {
	for number := range c.bins {
		x.update(int32(number), &c.bins[number])
	}
	return x
}

// dropIndexes is for a run of restored items. It is cheaper to build an index
// once, at the next choice, than to keep it up to date through them all.
func (c *cell) dropIndexes() { c.index, c.fallback, c.byLimit = nil, nil, nil }

// add puts an item in the bin that it names, and returns 1 if that opened the bin.
func (c *cell) add(all *items, slot int32) (opened int) {
	it := all.at(slot)
	for int32(len(c.bins)) <= it.bin {
		c.bins = append(c.bins, bin{top: none, closed: c.isClosed(len(c.bins))})
		if skipped := int32(len(c.bins) - 1); skipped < it.bin {
			c.markFree(skipped)
		}
	}
	b := &c.bins[it.bin]
	if b.count == 0 {
		opened = 1
	}
	c.countUse(b, opened)
	c.live++
	b.count++
	it.child, it.next, it.prev = none, none, none
	b.top = all.meld(b.top, slot)
	c.refresh(all, it.bin, it.w)
	return opened
}

// remove takes an item out of its bin, and returns 1 if that emptied the bin.
func (c *cell) remove(all *items, slot int32) (emptied int) {
	it := all.at(slot)
	b := &c.bins[it.bin]
	c.live--
	b.count--
	b.top = all.unlink(b.top, slot)
	c.refresh(all, it.bin, -it.w)
	if b.count > 0 {
		return 0
	}
	c.countUse(b, -1)
	c.markFree(it.bin)
	if c.active == it.bin {
		c.active = none
	}
	return 1
}

// refresh brings a bin's load, limit and index entry up to date with its items.
func (c *cell) refresh(all *items, number int32, change float64) {
	b := &c.bins[number]
	c.wide.add(number, b, change)
	if b.count > 0 {
		b.limit = all.at(b.top).f
	}
	if c.index != nil {
		c.index.update(number, b)
	}
	if c.fallback != nil {
		c.fallback.update(number, b)
	}
	if c.byLimit != nil {
		c.byLimit.update(number, b)
	}
}

func (c *cell) markFree(number int32) {
	if b := &c.bins[number]; !b.listed {
		b.listed = true
		c.free.push(number)
	}
}

// numberHeap is a binary min-heap; container/heap would box every number.
type numberHeap []int32

func (h *numberHeap) push(number int32) {
	s := append(*h, number)
	for i := len(s) - 1; i > 0 && s[(i-1)/2] > s[i]; i = (i - 1) / 2 {
		s[i], s[(i-1)/2] = s[(i-1)/2], s[i]
	}
	*h = s
}

func (h *numberHeap) pop() int32 {
	s := *h
	least := s[0]
	s[0], s = s[len(s)-1], s[:len(s)-1]
	for i, child := 0, 1; child < len(s); i, child = child, 2*child+1 {
		if child+1 < len(s) && s[child+1] < s[child] {
			child++
		}
		if s[i] <= s[child] {
			break
		}
		s[i], s[child] = s[child], s[i]
	}
	*h = s
	return least
}
