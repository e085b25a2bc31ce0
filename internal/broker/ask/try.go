package ask

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/fragpack/fragpack/codec"
)

// Try is one caller's wait for a call. The tries of a call that meet at one relay share it, so such a hedge
// costs the bus nothing.
type Try struct {
	relay   *Relay
	request Request
	ticket  ticket
	done    chan *Try // gets the try once it is over; it must have room

	// The relay's lock guards these until then.
	call    *call
	timer   *time.Timer
	receipt Receipt
	err     error
}

var (
	errNotStarted = fmt.Errorf("%w: its time ran out before it was written", ErrUnavailable)
	errNoAck      = fmt.Errorf("%w: the bus has not said whether it is stored", ErrUnanswered)
)

// Start takes on a try, whose Wait must then be called. Calls are stored in the order of their starts.
func (r *Relay) Start(request Request) (*Try, error) {
	t := &Try{relay: r, request: request, done: make(chan *Try, 1)}
	if err := t.admit(); err != nil {
		return nil, err
	}
	t.start()
	return t, nil
}

// Wait returns the call's events, in the order of its records. If ctx ends first,
// the error says how far the call has got, and the receipt is for the next try.
func (t *Try) Wait(ctx context.Context) ([]codec.Event, Receipt, error) {
	defer context.AfterFunc(ctx, t.giveUp)()
	<-t.done
	t.release()
	if t.err != nil {
		return nil, t.receipt, t.err
	}
	return t.call.events, Receipt{}, nil
}

// admit goes by the size of the payload alone, so that a refusal costs little more than its bytes.
func (t *Try) admit() error {
	if most := t.relay.maxPayload / 2; len(t.request.Payload) > most {
		return fmt.Errorf("%w: a call may have %d bytes; send fewer records", ErrTooLarge, most)
	}
	t.ticket = ticket{sender: senderOf(t.request.address), issued: time.Now()}
	if t.request.noReply {
		t.ticket.sender = noReply
	}
	return t.relay.admission.resize(&t.ticket, workOf(t.request, 1))
}

// release frees the room of an admitted try that is over.
func (t *Try) release() { t.relay.admission.release(t.ticket, t.err == nil) }

// decode returns the call of an admitted try, unless its caller has given up meanwhile.
func (t *Try) decode() (*call, error) {
	r, request := t.relay, t.request
	t.request.Payload = nil // which need not stay in memory
	if request.timeout > 0 && time.Since(t.ticket.issued) >= request.timeout {
		return nil, errNotStarted
	}
	c, err := newCall(request, r.maxPayload, r.deployment.Classifiers())
	if err != nil {
		return nil, err
	}
	return c, r.admission.resize(&t.ticket, workOf(request, len(c.records)))
}

// start has an admitted try wait for its call.
func (t *Try) start() {
	r := t.relay
	c, err := t.decode()
	if err != nil {
		t.finish(err)
		return
	}
	r.bus.SteadySince() // so that a past reconnection is dated before this try
	r.mu.Lock()
	defer r.mu.Unlock()
	if earlier := r.byID[c.messageID]; earlier != nil {
		c = earlier
		_ = r.admission.resize(&t.ticket, retryWork) // less work is never refused
	} else {
		c.unverifiedSince = cmp.Or(t.request.FirstTry, time.Now())
		r.index(c)
	}
	t.call, c.tries = c, append(c.tries, t)
	if t.request.timeout > 0 {
		t.timer = time.AfterFunc(t.request.timeout-time.Since(t.ticket.issued), t.giveUp)
	}
	switch receipt := t.request.Receipt; {
	case c.missing == 0: // an empty array holds no request
		r.end(c, nil)
	case receipt.Arrival != 0 && c.state != writing:
		if c.receipt.Arrival == 0 || !c.receipt.Located {
			r.noteStored(c, receipt)
		}
		r.enter(c, searching)
	case c.state == created:
		r.enter(c, queued)
	}
}

// giveUp ends the try, unless it is over. A call that nobody waits for any more is not written.
func (t *Try) giveUp() {
	r, c := t.relay, t.call
	if c == nil { // it never started
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	i := slices.Index(c.tries, t)
	if i < 0 {
		return
	}
	c.tries = slices.Delete(c.tries, i, i+1)
	if c.state == following {
		c.skipTo(r.follower.at)
	}
	switch {
	case c.receipt.Arrival != 0:
		t.finish(fmt.Errorf("%w: it is stored, as arrival %d", ErrUnanswered, c.receipt.Arrival))
	case c.state == checking:
		t.finish(fmt.Errorf("%w: an earlier try may still be on its way to a decision", ErrUnanswered))
	case c.state == queued && len(c.tries) == 0:
		t.finish(errNotStarted)
	default:
		t.finish(errNoAck)
	}
	if len(c.tries) == 0 {
		r.enter(c, ended)
	}
}

// dismiss ends the tries of a stored call that want no reply. It is called with the lock held.
func (r *Relay) dismiss(c *call) {
	c.tries = slices.DeleteFunc(c.tries, func(t *Try) bool {
		if t.request.noReply {
			t.finish(nil)
		}
		return t.request.noReply
	})
	if len(c.tries) == 0 {
		r.enter(c, ended)
	}
}

// finish is called once, and with the relay's lock held if the try has a call.
func (t *Try) finish(err error) {
	if t.timer != nil {
		t.timer.Stop()
	}
	if t.call != nil {
		t.receipt = t.call.receipt
	}
	t.err = err
	t.done <- t
}

// giveUpAll ends every try that has started.
func (r *Relay) giveUpAll() {
	var tries []*Try
	r.mu.Lock()
	for _, c := range r.byID {
		tries = append(tries, c.tries...)
	}
	r.mu.Unlock()
	for _, t := range tries {
		t.giveUp()
	}
}
