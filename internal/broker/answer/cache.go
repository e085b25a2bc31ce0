package answer

import (
	"bytes"
	"cmp"
	"slices"
	"time"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core"
)

const (
	// maxBytes bounds all the caches of a worker together. It holds 100,000 events or so.
	maxBytes = 16 << 20
	// A worker that has had no query for this long keeps no events, so producers alone pay nothing.
	idleAfter = time.Minute
	// queryLife is longer than any call waits.
	queryLife = 5 * time.Second
)

// Cache holds a class's latest commits, and the queries that wait for its next ones. Only the class's packer calls it.
type Cache struct {
	exchange *Exchange
	class    core.Class
	pending  []span // of the next commit

	// The exchange's lock guards the rest.
	committed place
	frames    []*frame // oldest first
	waiting   []waiter
}

// place is a record's arrival, and its index in that.
type place struct {
	arrival uint64
	index   uint32
}

func placeOf(p core.Position) place { return place{p.Arrival, p.Index} }

func (p place) compare(q place) int {
	return cmp.Or(cmp.Compare(p.arrival, q.arrival), cmp.Compare(p.index, q.index))
}

// span says which bytes of a frame answer a record.
type span struct {
	place
	start, end uint32
}

// frame is a commit's events, still encoded. To copy them all costs less than to pick out those of calls.
type frame struct {
	cache *Cache
	data  []byte
	spans []span
}

func (f *frame) size() int {
	const frameBytes, spanBytes = 96, 24
	return frameBytes + len(f.data) + spanBytes*len(f.spans)
}

type waiter struct {
	Query
	sender string
	since  time.Time
}

// OpenCache returns the cache of a class that has committed up to a position. It must be closed.
func (x *Exchange) OpenCache(class core.Class, committed core.Position) *Cache {
	c := &Cache{exchange: x, class: class, committed: placeOf(committed)}
	x.mu.Lock()
	defer x.mu.Unlock()
	x.caches[class] = c
	return c
}

// Close sends whoever waits to the log.
func (c *Cache) Close() {
	x, all := c.exchange, responses{}
	x.mu.Lock()
	delete(x.caches, c.class)
	for _, w := range c.waiting {
		x.finish(all, w.sender, w.Query)
	}
	c.waiting = nil
	x.mu.Unlock()
	x.respond(all)
}

// Note says that an event answers the request at a position, and took the next frame from start bytes to end.
func (c *Cache) Note(e *codec.Event, at core.Position, start, end int) {
	if e.Ref == 0 && c.class != core.Invalid { // every sound record of a call has a ref
		return
	}
	if c.exchange.format == codec.JSON {
		start++ // the bracket or the comma before it
	} else {
		start = max(start, core.ArrayHeaderBytes)
	}
	c.pending = append(c.pending, span{placeOf(at), uint32(start), uint32(end)})
}

// Commit says that the frame is stored, and that every request up to a position is answered.
func (c *Cache) Commit(data []byte, committed core.Position) {
	x, all := c.exchange, responses{}
	x.mu.Lock()
	c.committed = placeOf(committed)
	if len(c.pending) > 0 && time.Since(x.queried) < idleAfter {
		f := &frame{c, bytes.Clone(data), slices.Clone(c.pending)}
		c.frames, x.frames, x.bytes = append(c.frames, f), append(x.frames, f), x.bytes+f.size()
	}
	c.pending = c.pending[:0]
	c.waiting = slices.DeleteFunc(c.waiting, func(w waiter) bool { return c.answer(all, w.sender, w.Query) })
	for x.bytes > maxBytes {
		oldest := x.frames[0]
		x.frames[0], oldest.cache.frames[0] = nil, nil
		x.frames, oldest.cache.frames, x.bytes = x.frames[1:], oldest.cache.frames[1:], x.bytes-oldest.size()
	}
	x.mu.Unlock()
	x.respond(all)
}

// serve responds to the queries that it can, and has the others wait.
func (x *Exchange) serve(sender string, queries []Query) {
	all, now := responses{}, time.Now()
	x.mu.Lock()
	x.queried = now
	for _, q := range queries {
		c := x.caches[q.Class]
		if c == nil {
			x.finish(all, sender, q)
		} else if !c.answer(all, sender, q) {
			for len(c.waiting) > 0 && now.Sub(c.waiting[0].since) > queryLife {
				c.waiting = c.waiting[1:]
			}
			c.waiting = append(c.waiting, waiter{q, sender, now})
		}
	}
	x.mu.Unlock()
	x.respond(all)
}

// answer adds what the cache has for a query to the responses, and returns true, if the class has got that far.
func (c *Cache) answer(all responses, sender string, q Query) bool {
	first, last := place{q.Arrival, q.First}, place{q.Arrival, q.Last}
	if c.committed.compare(last) < 0 {
		return false
	}
	from, _ := slices.BinarySearchFunc(c.frames, first, func(f *frame, p place) int {
		return f.spans[len(f.spans)-1].compare(p)
	})
	for _, f := range c.frames[from:] {
		i, _ := slices.BinarySearchFunc(f.spans, first, span.compare)
		for ; i < len(f.spans) && f.spans[i].compare(last) <= 0; i++ {
			event, r := f.data[f.spans[i].start:f.spans[i].end], all.open(sender, c.exchange.messageBytes)
			r.events, r.size = append(r.events, event), r.size+len(event)+1
		}
		if i < len(f.spans) {
			break
		}
	}
	c.exchange.finish(all, sender, q)
	return true
}

func (x *Exchange) finish(all responses, sender string, q Query) {
	r := all.open(sender, x.messageBytes)
	r.finished, r.size = append(r.finished, q.ID), r.size+8
}
