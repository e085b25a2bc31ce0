package fit

// Saved is a live item as a scan reports it. Giving each one to
// [Packer.Restore], [Packer.Renew] and [Packer.SetTag] rebuilds the Packer.
type Saved struct {
	Cell   string
	ID     []byte // valid only during the call
	W, F   float64
	Bin    int
	Active bool
	Expiry Expiry
	Tag    Tag
}

// scan is the state of a walk over the items that were live when it began. It skips
// the items that arrived since, and reports an item early if it is about to change. So
// it sees the Packer exactly as it was at the start.
type scan struct {
	emit   func(Saved) // nil unless a scan is running
	number uint64
	parity bool
	next   int32
}

// StartScan begins to report every item that is live now to emit. The Packer stays
// usable: [Packer.ContinueScan] does the work, a little at a time, and an item that is
// about to change is reported at once. A scan that is still running is finished first.
//
// It is for fragpack's own workers, not for users.
func (p *Packer) StartScan(emit func(Saved)) {
	p.ContinueScan(maxItems)
	p.scan = scan{emit: emit, number: p.scan.number + 1, parity: !p.scan.parity}
}

// ContinueScan visits up to n more items, and reports whether the scan is done.
//
// It is for fragpack's own workers, not for users.
func (p *Packer) ContinueScan(n int) (done bool) {
	s := &p.scan
	for ; s.emit != nil && n > 0 && s.next < p.items.size; s.next, n = s.next+1, n-1 {
		if p.items.at(s.next).w != 0 {
			p.save(s.next)
		}
	}
	if s.next == p.items.size {
		s.emit = nil
	}
	return s.emit == nil
}

func (p *Packer) save(slot int32) {
	it := p.items.at(slot)
	if it.parity == p.scan.parity {
		return
	}
	it.parity = p.scan.parity
	c := p.cellOf(it)
	p.scan.touch(c)
	p.scan.emit(Saved{
		c.name, p.items.idOf(it), it.w, it.f, int(it.bin), it.bin == c.savedActive, p.expiries.of(slot), p.tagOf(slot),
	})
}

// touch notes which bin was active when the scan began, before that can change.
func (s *scan) touch(c *cell) {
	if c.scanned != s.number {
		c.scanned, c.savedActive = s.number, c.active
	}
}
