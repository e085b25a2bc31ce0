package ask

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/answer"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/core"
)

// Relay stores calls and finds their events. It is safe for concurrent use.
type Relay struct {
	bus                    *bus.Bus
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
		bus: b, deployment: deployment, exchange: exchange, stop: stop,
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

// Close stops the relay. Tries that still wait do so until their own contexts end.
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

// Try is one caller's wait for a call. Tries of one call that meet at a relay share it, so a hedge costs the bus nothing.
type Try struct {
	relay  *Relay
	call   *call
	ticket ticket
}

// Start takes on a try, whose Wait must then be called. Calls are stored in the order of their starts.
func (r *Relay) Start(request Request) (*Try, error) {
	// A refusal comes before the decoding, so that a flood costs little more than its bytes.
	maxPayload := max(int(r.bus.Conn.MaxPayload()), bus.LeastPayload)
	if len(request.Payload) > maxPayload/2 {
		return nil, fmt.Errorf("%w: a call may have %d bytes; send fewer records", ErrTooLarge, maxPayload/2)
	}
	if !r.admission.allows(request.sender, workOf(request, 1)) {
		return nil, ErrOverloaded
	}
	c, err := newCall(request, maxPayload, r.deployment.Classifiers())
	if err != nil {
		return nil, err
	}
	work := workOf(request, len(c.records))
	r.bus.SteadySince() // so that a past reconnection is dated before this try
	r.mu.Lock()
	defer r.mu.Unlock()
	if earlier := r.byID[c.messageID]; earlier != nil {
		c, work = earlier, retryWork
	} else {
		c.firstTry = cmp.Or(request.FirstTry, time.Now())
		r.index(c)
	}
	c.tries++
	switch {
	case c.missing == 0: // an empty array holds no request
		r.end(c, nil)
	case request.Receipt.Arrival != 0 && c.state != writing:
		c.firstTry = time.Time{}
		if c.receipt.Arrival == 0 || !c.receipt.Located {
			r.noteStored(c, request.Receipt)
		}
		r.enter(c, searching)
	case c.entered.IsZero():
		r.enter(c, queued)
	}
	return &Try{r, c, r.admission.charge(request.sender, work)}, nil
}

// Wait returns the call's events, in the order of its records. If ctx ends first,
// the error says how far the call has got, and the receipt is for the next try.
// A call that nobody waits for any more is not written.
func (t *Try) Wait(ctx context.Context) (events []codec.Event, receipt Receipt, err error) {
	r, c := t.relay, t.call
	select {
	case <-c.done:
	case <-ctx.Done():
	}
	defer func() { r.admission.release(t.ticket, err == nil) }()
	r.mu.Lock()
	defer r.mu.Unlock()
	if c.state == following {
		c.skipTo(r.follower.at)
	}
	switch {
	case c.state == ended && c.err == nil:
		return c.events, Receipt{}, nil
	case c.state == ended:
		return nil, c.receipt, c.err
	case c.receipt.Arrival != 0:
		err = fmt.Errorf("%w: it is stored, as arrival %d", ErrUnanswered, c.receipt.Arrival)
	case c.state == checking:
		err = fmt.Errorf("%w: an earlier try may still be on its way to a decision", ErrUnanswered)
	case c.state == queued && c.tries == 1:
		err = ErrUnavailable
	default:
		err = errNoAck
	}
	c.tries--
	if c.tries == 0 {
		r.end(c, err)
	}
	return nil, c.receipt, err
}

var errNoAck = fmt.Errorf("%w: the bus has not said whether it is stored", ErrUnanswered)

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
