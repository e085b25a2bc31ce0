package client

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cenkalti/backoff/v4"
	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/ask"
	"github.com/fragpack/fragpack/internal/broker/bus"
)

// resendWindow is how long a request that may be stored is sent again. After the
// stream's duplicate window, which some servers cut to a minute, it would be stored twice.
const resendWindow = 50 * time.Second

// call sends one request, and tries until it has its event. Every try has the same
// id, and later ones a receipt, so the request is stored once by whichever way.
func (c *Client) call(ctx context.Context, request codec.Request) (codec.Event, error) {
	if c.life.Err() != nil {
		return codec.Event{}, ErrClosed
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(c.life, func() { cancel(ErrClosed) })()

	request.Ref = 0
	call := ask.Request{ID: rand.Text()}
	call.Payload, _ = request.MarshalMsgpack() // it never fails
	var events []codec.Event
	var unanswered error      // from the latest try that may have stored the request
	var unsureSince time.Time // when the first such try began
	err := bus.Retry(ctx, func() (err error) {
		began, connected := time.Now(), c.bus.Conn.IsConnected()
		if !unsureSince.IsZero() && call.Receipt.Arrival == 0 {
			if began.Sub(unsureSince) > c.resendWindow || c.bus.Conn.IsClosed() {
				return backoff.Permanent(fmt.Errorf("%w, and it is too late to send it again safely", unanswered))
			}
			if !connected { // the connection could hold a try until after the window
				return nats.ErrConnectionReconnecting
			}
		}
		events, call.Receipt, err = c.try(ctx, call)
		if errors.Is(err, ErrUnanswered) || errors.Is(err, ErrAnswerLost) {
			unanswered, call.FirstTry = err, cmp.Or(call.FirstTry, began)
			if connected && unsureSince.IsZero() {
				unsureSince = began
			}
		}
		// A 2.11 cluster remembers the id of a message that it had no room for.
		if errors.Is(err, ErrFull) && unanswered == nil {
			call.ID = rand.Text()
		}
		if c.isFinal(err) {
			return backoff.Permanent(err)
		}
		return err
	})
	switch {
	case errors.Is(err, ErrAnswerLost):
		return codec.Event{}, fmt.Errorf("%w: %w", ErrUnanswered, err)
	case err != nil && !errors.Is(err, ErrUnanswered):
		return codec.Event{}, errors.Join(err, unanswered)
	case err != nil:
		return codec.Event{}, err
	case len(events) != 1:
		return codec.Event{}, fmt.Errorf("one request was answered with %d events", len(events))
	}
	e := events[0]
	e.Ref = call.FirstRef() // as it is in the log
	if e.Kind == codec.Rejected {
		return e, &RejectedError{e.Reason, e.Detail}
	}
	return e, nil
}

func (c *Client) isFinal(err error) bool {
	final := []error{
		ErrClosed, ErrNoDeployment, ErrTooLarge, ask.ErrBadCall, ErrAnswerLost,
		nats.ErrMaxPayload, nats.ErrPermissionViolation,
	}
	return c.bus.Conn.IsClosed() || slices.ContainsFunc(final, func(one error) bool { return errors.Is(err, one) })
}

// try asks a worker if it can, and otherwise uses a relay of its own.
func (c *Client) try(ctx context.Context, call ask.Request) (events []codec.Event, receipt ask.Receipt, err error) {
	if !c.mayNotAsk.Load() {
		events, receipt, err = c.askAWorker(ctx, call)
		switch {
		case errors.Is(err, nats.ErrPermissionViolation):
			c.mayNotAsk.Store(true)
		case !errors.Is(err, nats.ErrNoResponders):
			return events, receipt, err
		case c.mayNotRelay.Load():
			return nil, receipt, c.errNoService()
		}
	}
	events, receipt, err = c.relayItself(ctx, call)
	// With neither right the call fails, and the next tries both again.
	if errors.Is(err, nats.ErrPermissionViolation) && !c.mayNotAsk.Swap(false) {
		c.mayNotRelay.Store(true) // a station, which must wait for a worker
		err = c.errNoService()
	}
	return events, receipt, err
}

func (c *Client) errNoService() error {
	return fmt.Errorf("no worker offers %s: %w", c.bus.Subject("ask"), nats.ErrNoResponders)
}

func (c *Client) askAWorker(ctx context.Context, call ask.Request) ([]codec.Event, ask.Receipt, error) {
	// A denied call would only time out, so the right is tried first.
	if !c.mayAsk.Load() {
		if err := ask.MayAsk(ctx, c.bus); err != nil {
			return nil, call.Receipt, err
		}
		c.mayAsk.Store(true)
	}
	events, receipt, err := ask.Send(ctx, c.bus, call)
	if err == nil || errors.Is(err, ErrUnanswered) {
		c.served.Store(true)
	}
	return events, receipt, err
}

func (c *Client) relayItself(ctx context.Context, call ask.Request) ([]codec.Event, ask.Receipt, error) {
	c.mu.Lock()
	if c.relay == nil && c.life.Err() == nil {
		// Only a worker can see whether a class has caught up. So a call that a restart of
		// the bus has put in doubt waits for one, unless none ever takes calls.
		c.relay = ask.NewRelay(c.bus, func(context.Context, []codec.Record) bool { return !c.served.Load() })
	}
	relay := c.relay
	c.mu.Unlock()
	if relay == nil {
		return nil, call.Receipt, ErrClosed
	}
	started, err := relay.Start(call)
	if err != nil {
		return nil, call.Receipt, err
	}
	ctx, cancel := context.WithTimeout(ctx, ask.AnswerTimeout)
	defer cancel()
	return started.Wait(ctx)
}
