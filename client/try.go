package client

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/ask"
)

// try asks a worker if it can, and otherwise uses a relay of its own.
func (c *Client) try(ctx context.Context, call ask.Request) (events []codec.Event, receipt ask.Receipt, err error) {
	if !c.mayNotAsk.Load() {
		events, receipt, err = c.askAWorker(ctx, call)
		switch {
		case errors.Is(err, nats.ErrPermissionViolation):
			c.mayNotAsk.Store(true)
		case !errors.Is(err, nats.ErrNoResponders):
			return events, receipt, err
		case c.mayNotRelay.Load(), c.expectsWorker():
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

// expectsWorker reports whether the workers may only be on their way back, as after a restart of the
// bus. If every client then used its own relay, each would read every event.
func (c *Client) expectsWorker() bool {
	const patience = 5 * time.Second
	c.missedSince.CompareAndSwap(0, time.Now().UnixNano())
	missed := time.Since(time.Unix(0, c.missedSince.Load()))
	hasReconnected := c.bus.Conn.Stats().Reconnects > 0
	if hasReconnected {
		missed = min(missed, time.Since(c.bus.ConnectedSince()))
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return missed < patience && (c.served.Load() || (c.relay == nil && hasReconnected))
}

func (c *Client) errNoService() error {
	return fmt.Errorf("no worker offers %s: %w", c.bus.Subject("ask"), nats.ErrNoResponders)
}

func (c *Client) askAWorker(ctx context.Context, call ask.Request) ([]codec.Event, ask.Receipt, error) {
	// A denied call would only time out, so the permission is tried first.
	if !c.mayAsk.Load() {
		if err := ask.MayAsk(ctx, c.bus); err != nil {
			return nil, call.Receipt, err
		}
		c.mayAsk.Store(true)
	}
	events, receipt, err := ask.Send(ctx, c.bus, call)
	if err == nil || errors.Is(err, ErrUnanswered) {
		c.served.Store(true)
		c.missedSince.Store(0)
	}
	return events, receipt, err
}

func (c *Client) relayItself(ctx context.Context, call ask.Request) ([]codec.Event, ask.Receipt, error) {
	c.mu.Lock()
	if c.relay == nil && c.life.Err() == nil {
		c.relay = ask.NewRelay(c.bus, guesses{c}, nil)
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

// guesses is the [ask.Deployment] of a client's own relay, which has no permission to see the classes.
// It leaves a call that turns on them to a worker, unless none ever takes calls.
type guesses struct{ *Client }

func (guesses) Classifiers() []*codec.Classifier { return nil }

func (g guesses) Passed(context.Context) (arrival uint64, sure bool) {
	if g.served.Load() {
		return 0, false
	}
	return math.MaxUint64, false
}

func (g guesses) CaughtUp(context.Context, []codec.Record) bool { return !g.served.Load() }
