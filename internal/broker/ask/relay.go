package ask

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
)

// Limits on the calls that wait at one relay.
const (
	MaxCalls     = 16_384
	MaxCallBytes = 128 << 20 // of their payloads or their largest possible replies
)

// Relay stores calls and finds their events. It is safe for concurrent use.
type Relay struct {
	bus                     *bus.Bus
	progress                Progress
	queue, searches, doubts chan *Call
	stop                    context.CancelFunc
	running                 sync.WaitGroup

	mu        sync.Mutex
	calls     map[*Call]bool
	bytes     int
	byRef     map[uint64][]*Call // several, if a call is tried again while it still waits
	byArrival map[uint64][]*Call // those with a faulty record
	// read is how far the follower has got in the log. Each call is registered
	// before it is stored, so its events come after the read of that moment.
	read bus.Offset
	// Since the follower began: the first arrival that this relay wrote, and the newest that any class has answered.
	firstWritten, newestAnswered uint64
}

// Progress tells a relay how far the deployment has got. A worker can read that, and a client must guess.
type Progress interface {
	// Passed reports whether an arrival can have no further event, and if so, a
	// stream sequence in the log by which it had them all.
	Passed(ctx context.Context, arrival uint64) (by uint64, passed bool)
	// CaughtUp reports whether the classes of some requests have answered all that
	// was routed to them before the bus last started. Only one goroutine calls it.
	CaughtUp(ctx context.Context, requests []codec.Record) bool
}

// NewRelay starts a relay, which must be closed. It uses the bus only while it has calls.
func NewRelay(b *bus.Bus, progress Progress) *Relay {
	ctx, stop := context.WithCancel(context.Background())
	r := &Relay{
		bus: b, queue: make(chan *Call, MaxCalls), searches: make(chan *Call, MaxCalls),
		doubts: make(chan *Call, MaxCalls), stop: stop,
		progress: progress,
		calls:    map[*Call]bool{}, byRef: map[uint64][]*Call{}, byArrival: map[uint64][]*Call{},
	}
	r.running.Go(func() { r.writeCalls(ctx) })
	r.running.Go(func() { inPasses(ctx, r.searches, r.search) })
	r.running.Go(func() { inPasses(ctx, r.doubts, r.settleDoubts) })
	return r
}

// Close stops the relay. Calls that still wait do so until their own contexts end.
func (r *Relay) Close() {
	r.stop()
	r.running.Wait()
}

// Waiting returns the number of calls that wait.
func (r *Relay) Waiting() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.calls)
}

// Start queues a call, whose Wait must then be called. Calls are stored in the order of their starts.
func (r *Relay) Start(request Request) (*Call, error) {
	c, err := newCall(request, max(int(r.bus.Conn.MaxPayload()), bus.LeastPayload))
	if err != nil {
		return nil, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	c.relay = r
	if c.missing == 0 { // an empty array holds no request
		r.end(c, nil)
		return c, nil
	}
	// A call that has given up may still take its place in the queue.
	if len(r.calls) == MaxCalls || len(r.queue) == MaxCalls || r.bytes+c.size > MaxCallBytes {
		return nil, ErrOverloaded
	}
	r.bus.SteadySince() // so that a past reconnection is dated before this try
	c.firstTry = cmp.Or(request.FirstTry, time.Now())
	r.calls[c], r.bytes = true, r.bytes+c.size
	for i := range c.records {
		ref := c.firstRef + uint64(i)
		r.byRef[ref] = append(r.byRef[ref], c)
	}
	r.queue <- c
	return c, nil
}

// end is called with the lock held. Only a call's first end counts.
func (r *Relay) end(c *Call, err error) {
	if c.stage == ended {
		return
	}
	c.stage, c.err = ended, err
	close(c.done)
	if r.calls[c] {
		delete(r.calls, c)
		r.bytes -= c.size
	}
	for i := range c.records {
		unlist(r.byRef, c.firstRef+uint64(i), c)
	}
	unlist(r.byArrival, c.receipt.Arrival, c)
}

func unlist(index map[uint64][]*Call, key uint64, c *Call) {
	// A new slice, since deliver may be ranging over the old one.
	if calls := index[key]; len(calls) > 1 {
		index[key] = slices.DeleteFunc(slices.Clone(calls), func(other *Call) bool { return other == c })
	} else if len(calls) == 1 && calls[0] == c {
		delete(index, key)
	}
}

func (r *Relay) fail(calls []*Call, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, c := range calls {
		r.end(c, err)
	}
}

// deliver hands events to the calls that they answer. It is called with the lock held.
func (r *Relay) deliver(events []codec.Event) {
	give := func(c *Call, i int, e *codec.Event) {
		c.accept(i, *e)
		if c.missing == 0 {
			r.end(c, nil)
		}
	}
	for n := range events {
		e := &events[n]
		for _, c := range r.byRef[e.Ref] {
			give(c, int(e.Ref-c.firstRef), e)
		}
		for _, c := range r.byArrival[e.Arrival] {
			if uint(e.Index) < uint(len(c.records)) && isFaulty(c.records[e.Index]) {
				give(c, e.Index, e)
			}
		}
	}
}
