package fit

import "slices"

// maxLanes is how often the time to live can fall within its own length before the queue must be sorted.
const maxLanes = 8

// expiries is a queue of the items that expire. It takes no memory while no item does.
//
// Each lane is a ring of links in the order of their expiries, so a renewal takes constant time.
// Under one time to live, each new expiry is the latest, and one lane holds them all. A shorter one
// starts another. A snapshot gives them in any order, so then the queue is sorted when next read.
type expiries struct {
	links    slab[link] // the first maxLanes join each ring's ends; an item's is at its slot + maxLanes
	lanes    int32      // those that have been used since the last sort
	count    int
	unsorted bool
}

type link struct {
	Expiry
	prev, next int32
}

func (q *expiries) of(slot int32) Expiry {
	if slot == none || slot+maxLanes >= q.links.size {
		return Expiry{}
	}
	return q.links.at(slot + maxLanes).Expiry
}

func (q *expiries) add(slot int32, expiry Expiry) {
	if expiry == (Expiry{}) {
		return
	}
	at := slot + maxLanes
	for q.links.size <= at {
		q.links.take()
	}
	lane := q.laneFor(expiry)
	ends := q.links.at(lane)
	*q.links.at(at) = link{expiry, ends.prev, lane}
	q.links.at(ends.prev).next, ends.prev = at, at
	q.count++
}

// laneFor returns the first lane at whose end an expiry may go.
func (q *expiries) laneFor(expiry Expiry) int32 {
	for lane := range q.lanes {
		if last := q.links.at(q.links.at(lane).prev); q.unsorted || expiry.compare(last.Expiry) >= 0 {
			return lane
		}
	}
	if q.lanes == maxLanes {
		q.unsorted = true
		return 0
	}
	*q.links.at(q.lanes) = link{prev: q.lanes, next: q.lanes}
	q.lanes++
	return q.lanes - 1
}

func (q *expiries) remove(slot int32) {
	if q.of(slot) == (Expiry{}) {
		return
	}
	l := q.links.at(slot + maxLanes)
	q.links.at(l.prev).next, q.links.at(l.next).prev = l.next, l.prev
	*l = link{}
	q.count--
}

// first returns the slot of the item that expires first, or none.
func (q *expiries) first() int32 {
	if q.unsorted {
		q.sort()
	}
	best := int32(none)
	for lane := range q.lanes {
		if slot := q.links.at(lane).next - maxLanes; slot >= 0 && (best == none || q.of(slot).compare(q.of(best)) < 0) {
			best = slot
		}
	}
	return best
}

func (q *expiries) sort() {
	type queued struct {
		Expiry
		slot int32
	}
	all := make([]queued, 0, q.count)
	for lane := range q.lanes {
		for at := q.links.at(lane).next; at != lane; at = q.links.at(at).next {
			all = append(all, queued{q.links.at(at).Expiry, at - maxLanes})
		}
	}
	slices.SortFunc(all, func(a, b queued) int { return a.compare(b.Expiry) })
	q.lanes, q.count, q.unsorted = 0, 0, false
	for _, one := range all {
		q.add(one.slot, one.Expiry)
	}
}
