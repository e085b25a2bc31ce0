package client

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/ask"
	"github.com/fragpack/fragpack/internal/broker/bus"
)

// resendWindow is how long a request that may be stored is sent again. After [ask.DedupWindow], or the
// stream's duplicate window, which some servers cut to a minute, it could be stored twice.
const resendWindow = 50 * time.Second

// caller makes the tries of one call. Every try has the same id, and later ones
// a receipt, so the request is stored once by whichever way.
type caller struct {
	*Client
	request  ask.Request
	outcomes chan outcome
	out      int       // tries that have not ended
	sent     time.Time // when the latest began
	began    time.Time // of the call

	failure     error     // of the latest try that has ended
	refused     bool      // a try with this id has found the stream full
	unanswered  error     // of the latest try that may have stored the request
	unsureSince time.Time // when the first such try began that can have reached the bus
}

// outcome is how a try has ended.
type outcome struct {
	events  []codec.Event
	receipt ask.Receipt
	err     error
	began   time.Time
	left    bool // it did not only wait in a connection that was away
}

// call sends one request, and tries until it has its event.
func (c *Client) call(ctx context.Context, request codec.Request) (codec.Event, error) {
	if c.life.Err() != nil {
		return codec.Event{}, ErrClosed
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(c.life, func() { cancel(ErrClosed) })()

	request.Ref = 0
	k := &caller{Client: c, request: ask.Request{ID: rand.Text()}, outcomes: make(chan outcome), began: time.Now()}
	k.request.Payload, _ = request.MarshalMsgpack() // it never fails
	events, err := k.run(ctx)
	for cancel(nil); k.out > 0; {
		if last := k.note(<-k.outcomes); last.err == nil && err != nil {
			events, err = last.events, nil
		}
	}
	switch {
	case errors.Is(err, ErrAnswerLost):
		return codec.Event{}, fmt.Errorf("%w: %w", ErrUnanswered, err)
	case err != nil:
		for _, cause := range []error{k.failure, k.unanswered} {
			if !errors.Is(err, cause) {
				err = errors.Join(err, cause)
			}
		}
		return codec.Event{}, err
	case len(events) != 1:
		return codec.Event{}, fmt.Errorf("one request was answered with %d events", len(events))
	}
	e := events[0]
	e.Ref = k.request.FirstRef() // as it is in the log
	if e.Kind == codec.Rejected {
		return e, &RejectedError{e.Reason, e.Detail}
	}
	return e, nil
}

// run returns at the first answer, or when no try can bring one. Some tries may still be out.
func (k *caller) run(ctx context.Context) ([]codec.Event, error) {
	hedges, pace := 0, bus.Backoff(context.WithoutCancel(ctx))
	if !k.bus.Conn.IsConnected() {
		k.awaitBudget(ctx)
	}
	k.start(ctx)
	next := time.NewTimer(jitter(k.hedging.gap(0)))
	defer next.Stop()
	for {
		select {
		case <-next.C:
			if k.out == 0 {
				k.awaitBudget(ctx)
			}
			switch {
			case k.isUnsure() && (time.Since(k.unsureSince) > k.resendWindow || k.bus.Conn.IsClosed()):
				return nil, fmt.Errorf("%w, and it is too late to send it again safely", k.unanswered)
			case (k.isUnsure() || k.out > 0) && !k.bus.Conn.IsConnected(): // the connection could hold a try until too late
				next.Reset(leastHedge)
			case k.out > 0 && !k.hedging.allows(k.sent, k.budget):
				next.Reset(leastHedge)
			default:
				hedges += min(k.out, 1)
				k.start(ctx)
				next.Reset(jitter(k.hedging.gap(hedges)))
			}
		case o := <-k.outcomes:
			k.note(o)
			switch {
			case o.err == nil:
				k.hedging.note(o.began)
				k.budget.noteAnswer()
				return o.events, nil
			case k.isFinal(o.err):
				return nil, o.err
			case k.out > 0 && errors.Is(o.err, ErrOverloaded):
				next.Reset(jitter(2 * longestGap))
			case k.out == 0 || !errors.Is(o.err, ErrUnanswered):
				next.Reset(pace.NextBackOff())
			}
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}

// isUnsure reports whether a try may have stored the request, though none has brought a receipt.
func (k *caller) isUnsure() bool { return !k.unsureSince.IsZero() && k.request.Receipt.Arrival == 0 }

// awaitBudget returns when the call may try again, or when that can no longer be safe.
func (k *caller) awaitBudget(ctx context.Context) {
	if k.isUnsure() {
		var cancel context.CancelFunc
		ctx, cancel = context.WithDeadline(ctx, k.unsureSince.Add(k.resendWindow+time.Millisecond))
		defer cancel()
	}
	k.budget.wait(ctx, k.bus.Conn)
}

// start sends one more try.
func (k *caller) start(ctx context.Context) {
	if ctx.Err() != nil {
		return
	}
	if k.out == 0 && k.unanswered == nil { // no try has stored it
		k.request.FirstTry = time.Time{}
		// A 2.11 cluster remembers the id of a message that it had no room for.
		if k.refused {
			k.request.ID, k.refused = rand.Text(), false
		}
	}
	request, conn, o := k.request, k.bus.Conn, outcome{began: time.Now()}
	request.Age = o.began.Sub(k.began)
	k.request.FirstTry = cmp.Or(k.request.FirstTry, o.began)
	k.out, k.sent = k.out+1, o.began
	go func() {
		connected, reconnects := conn.IsConnected(), conn.Stats().Reconnects
		o.events, o.receipt, o.err = k.try(ctx, request)
		o.left = connected || conn.Stats().Reconnects != reconnects
		k.outcomes <- o
	}()
}

// note takes in what a try has learned, and returns its outcome.
func (k *caller) note(o outcome) outcome {
	k.out--
	k.failure, k.refused = o.err, k.refused || errors.Is(o.err, ErrFull)
	if o.receipt.Arrival != 0 {
		k.request.Receipt = o.receipt
	}
	if errors.Is(o.err, ErrUnanswered) || errors.Is(o.err, ErrAnswerLost) {
		k.unanswered = o.err
		if o.left && (k.unsureSince.IsZero() || o.began.Before(k.unsureSince)) {
			k.unsureSince = o.began
		}
	}
	return o
}

func (c *Client) isFinal(err error) bool {
	final := []error{
		ErrClosed, ErrNoDeployment, ErrTooLarge, ask.ErrBadCall, ErrAnswerLost,
		nats.ErrMaxPayload, nats.ErrPermissionViolation,
	}
	return c.bus.Conn.IsClosed() || slices.ContainsFunc(final, func(one error) bool { return errors.Is(err, one) })
}
