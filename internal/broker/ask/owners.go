package ask

import (
	"maps"
	"slices"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/answer"
	"github.com/fragpack/fragpack/internal/core"
)

// SetOwners gives the address of each class's owner. A class is left out if it has none
// that takes queries. The relay keeps the map.
func (r *Relay) SetOwners(owners map[core.Class]string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	before := r.owners
	if maps.Equal(before, owners) {
		return
	}
	r.owners = owners
	// The last owner may have committed a call's events, and gone without a word.
	for _, c := range r.callsIn(askingOwners) {
		if slices.ContainsFunc(c.queries, func(q answer.Query) bool { return before[q.Class] != owners[q.Class] }) {
			r.readLog(c)
		}
	}
}

// askOwners adds the queries of a stored call to those for each address, or has the call read the log. Its
// records begin at an index of their arrival. It is called with the lock held.
func (r *Relay) askOwners(c *call, index int, queries map[string][]answer.Query) {
	hasNoOwner := func(q answer.Query) bool { return r.owners[q.Class] == "" }
	if len(c.queries) == 0 || slices.ContainsFunc(c.queries, hasNoOwner) {
		r.readLog(c)
		return
	}
	for _, q := range c.queries {
		if q.ID != 0 {
			q.ID, c.openQueries = c.firstRef, c.openQueries+1
		}
		q.Arrival, q.First, q.Last = c.receipt.Arrival, q.First+uint32(index), q.Last+uint32(index)
		queries[r.owners[q.Class]] = append(queries[r.owners[q.Class]], q)
	}
	r.enter(c, askingOwners)
}

// hearOwner is the relay's [answer.Receiver].
func (r *Relay) hearOwner(events []codec.Event, finished []uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.deliver(events)
	for _, firstRef := range finished {
		if c := r.byRef[firstRef]; c != nil && c.state == askingOwners {
			c.openQueries--
			if c.openQueries == 0 {
				r.readLog(c)
			}
		}
	}
}

// readLog has a call that this relay has written wait for the log. It needs no search if the follower has
// read everything since before the write. But a faulty record's event is recognized only after the ack.
func (r *Relay) readLog(c *call) {
	f := r.follower
	if f.isCurrent(r.bus) && c.receipt.Located && f.start <= c.receipt.After.StreamSeq && c.verbatim == nil {
		r.enter(c, following)
	} else {
		r.enter(c, searching)
	}
}
