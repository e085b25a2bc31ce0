package fit

import (
	"cmp"
	"slices"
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

// Expire releases the first item whose deadline is before now, or returns false if there is none.
func (p *Packer) Expire(now int64) (Placement, bool) {
	slot := p.expiries.first()
	if slot == none || p.expiries.of(slot).Deadline >= now {
		return Placement{}, false
	}
	it := p.items.at(slot)
	return p.Release((*p.cells.slab.at(it.cell)).name, string(p.items.idOf(it)))
}

// expiries is a queue of the items that expire: a ring of links by slot, so that
// a renewal takes constant time. It takes no memory while no item expires.
//
// Under one time to live, each new expiry is the latest and goes at the end. A
// snapshot gives them in another order, so then the queue is sorted when next read.
type expiries struct {
	links    slab[link] // link 0 joins the ring's ends; an item's is at its slot + 1
	unsorted bool
}

type link struct {
	Expiry
	prev, next int32
}

func (q *expiries) of(slot int32) Expiry {
	if slot == none || slot+1 >= q.links.size {
		return Expiry{}
	}
	return q.links.at(slot + 1).Expiry
}

func (q *expiries) add(slot int32, expiry Expiry) {
	if expiry == (Expiry{}) {
		return
	}
	at := slot + 1
	for q.links.size <= at {
		q.links.take()
	}
	ends := q.links.at(0)
	last := q.links.at(ends.prev)
	q.unsorted = q.unsorted || expiry.compare(last.Expiry) < 0
	*q.links.at(at) = link{expiry, ends.prev, 0}
	last.next, ends.prev = at, at
}

func (q *expiries) remove(slot int32) {
	if q.of(slot) == (Expiry{}) {
		return
	}
	l := q.links.at(slot + 1)
	q.links.at(l.prev).next, q.links.at(l.next).prev = l.next, l.prev
	*l = link{}
}

// first returns the slot of the item that expires first, or none.
func (q *expiries) first() int32 {
	if q.links.size == 0 {
		return none
	}
	if q.unsorted {
		q.sort()
	}
	return q.links.at(0).next - 1
}

func (q *expiries) sort() {
	type queued struct {
		Expiry
		slot int32
	}
	var all []queued
	for at := q.links.at(0).next; at != 0; at = q.links.at(at).next {
		all = append(all, queued{q.links.at(at).Expiry, at - 1})
	}
	slices.SortFunc(all, func(a, b queued) int { return a.compare(b.Expiry) })
	*q.links.at(0), q.unsorted = link{}, false
	for _, one := range all {
		q.add(one.slot, one.Expiry)
	}
}
