package fit

import (
	"bytes"
	"cmp"
	"slices"
	"strings"
)

// Expiry says when an item expires. The zero Expiry is never.
type Expiry struct {
	Deadline int64  // above 0, in any unit of time
	Order    uint64 // among equal deadlines, the lowest expires first
}

func (e Expiry) compare(other Expiry) int {
	return cmp.Or(cmp.Compare(e.Deadline, other.Deadline), cmp.Compare(e.Order, other.Order))
}

// Renew sets a live item's expiry, or returns false if there is no such item.
// It is quickest when each expiry is later than all before it.
//
// It is for fragpack's own workers, not for users.
func (p *Packer) Renew(cellName, id string, expiry Expiry) bool {
	_, _, slot := p.locate(cellName, id)
	if slot != none {
		p.renew(slot, expiry)
	}
	return slot != none
}

func (p *Packer) renew(slot int32, expiry Expiry) {
	if expiry != p.expiries.of(slot) {
		p.save(slot)
		p.expiries.remove(slot)
		p.expiries.add(slot, expiry)
	}
}

// Deadline returns a live item's deadline, or 0 if it has none.
func (p *Packer) Deadline(cellName, id string) int64 {
	_, _, slot := p.locate(cellName, id)
	return p.expiries.of(slot).Deadline
}

// NextDeadline returns the earliest deadline of any item, or 0 if none has one.
func (p *Packer) NextDeadline() int64 { return p.expiries.of(p.expiries.first()).Deadline }

// Due returns the first item whose deadline is before now, or false if there is none.
func (p *Packer) Due(now int64) (Placement, bool) {
	slot := p.expiries.first()
	if slot == none || p.expiries.of(slot).Deadline >= now {
		return Placement{}, false
	}
	it := p.items.at(slot)
	return Placement{Item{p.cellOf(it).name, string(p.items.idOf(it)), it.w, it.f}, int(it.bin)}, true
}

func (p *Packer) cellOf(it *item) *cell { return *p.cells.slab.at(it.cell) }

// Expire releases the item that [Packer.Due] returns.
func (p *Packer) Expire(now int64) (Placement, bool) {
	pl, due := p.Due(now)
	if !due {
		return pl, false
	}
	return p.Release(pl.Cell, pl.ID)
}

// ClearDeadlines takes every item's expiry away. A scan that is running is finished first.
//
// It is for fragpack's own workers, not for users.
func (p *Packer) ClearDeadlines() {
	p.ContinueScan(maxItems)
	p.expiries = expiries{}
}

// Undated returns how many live items have no expiry.
//
// It is for fragpack's own workers, not for users.
func (p *Packer) Undated() int { return p.items.count - p.expiries.count }

// DateUndated gives those items a deadline. They expire in the order of their cells and ids.
//
// It is for fragpack's own workers, not for users.
func (p *Packer) DateUndated(deadline int64) {
	slots := make([]int32, 0, p.Undated())
	for slot := range p.items.size {
		if p.items.at(slot).w != 0 && p.expiries.of(slot) == (Expiry{}) {
			slots = append(slots, slot)
		}
	}
	slices.SortFunc(slots, func(first, second int32) int {
		a, b := p.items.at(first), p.items.at(second)
		if a.cell != b.cell {
			return strings.Compare(p.cellOf(a).name, p.cellOf(b).name)
		}
		return bytes.Compare(p.items.idOf(a), p.items.idOf(b))
	})
	for i, slot := range slots {
		p.renew(slot, Expiry{deadline, uint64(i)})
	}
}
