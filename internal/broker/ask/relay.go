package ask

import (
	"context"
	"sync"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/answer"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/core"
)

// Relay stores calls and finds their events. It is safe for concurrent use.
type Relay struct {
	bus                    *bus.Bus
	maxPayload             int
	deployment             Deployment
	exchange               *answer.Exchange // nil in a client, which cannot reach the owners
	admission              admission
	writerWake, searchWake chan struct{}
	stop                   context.CancelFunc
	running                sync.WaitGroup

	mu        sync.Mutex
	byID      map[string]*call // every call that has not ended, by its message id
	byRef     map[uint64]*call
	byArrival map[uint64]*call // those with a faulty record
	inState   [stateCount]int
	queue     []*call
	owners    map[core.Class]string
	follower  *follower // nil unless some call has needed the log lately
}

// Deployment tells a relay what it cannot see in the log. A worker can read that, and a client must guess.
type Deployment interface {
	// Classifiers returns those that the partitioner may be using, or none if they are unknown.
	Classifiers() []*codec.Classifier
	// Passed returns an arrival up to which no further event can come. Unless it is
	// sure, that is believed only of calls whose events retention may have removed.
	Passed(ctx context.Context) (arrival uint64, sure bool)
	// CaughtUp reports whether the classes of some requests have answered all that
	// was routed to them before the bus last started. Only one goroutine calls it.
	CaughtUp(ctx context.Context, requests []codec.Record) bool
}

// NewRelay starts a relay, which must be closed. It uses the bus only while it has calls. The exchange may be nil.
func NewRelay(b *bus.Bus, deployment Deployment, exchange *answer.Exchange) *Relay {
	ctx, stop := context.WithCancel(context.Background())
	r := &Relay{
		bus: b, deployment: deployment, exchange: exchange, stop: stop, admission: admission{bySender: map[string]int{}},
		maxPayload: max(int(b.Conn.MaxPayload()), bus.LeastPayload),
		writerWake: make(chan struct{}, 1), searchWake: make(chan struct{}, 1),
		byID: map[string]*call{}, byRef: map[uint64]*call{}, byArrival: map[uint64]*call{},
	}
	if exchange != nil {
		exchange.OnResponse(r.hearOwner)
	}
	r.running.Go(func() { r.writeCalls(ctx) })
	r.running.Go(func() { r.searchLog(ctx) })
	return r
}

// Close stops the relay. Tries that still wait do so until they give up.
func (r *Relay) Close() {
	r.stop()
	r.running.Wait()
}

// Waiting returns the number of calls that wait.
func (r *Relay) Waiting() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.byID)
}

// The rest of this file is called with the lock held.

func (r *Relay) index(c *call) {
	r.byID[c.messageID] = c
	r.inState[c.state]++
	for i := range c.records {
		r.byRef[c.firstRef+uint64(i)] = c
	}
}

func (r *Relay) unindex(c *call) {
	delete(r.byID, c.messageID)
	r.inState[c.state]--
	for i := range c.records {
		delete(r.byRef, c.firstRef+uint64(i))
	}
	if r.byArrival[c.receipt.Arrival] == c {
		delete(r.byArrival, c.receipt.Arrival)
	}
}

func (r *Relay) noteStored(c *call, receipt Receipt) {
	c.receipt = receipt
	if c.verbatim != nil {
		r.byArrival[receipt.Arrival] = c
	}
}

// deliver hands events to the calls that they answer.
func (r *Relay) deliver(events []codec.Event) {
	for n := range events {
		e := &events[n]
		c, i := r.byArrival[e.Arrival], e.Index
		if c == nil || uint(i) >= uint(len(c.records)) || !isFaulty(c.records[i]) {
			c = r.byRef[e.Ref]
			if c == nil {
				continue
			}
			i = int(e.Ref - c.firstRef)
		}
		c.accept(i, *e)
		if c.missing == 0 {
			r.end(c, nil)
		}
	}
}
