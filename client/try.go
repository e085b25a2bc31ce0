package client

import (
	"context"
	"errors"
	"fmt"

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
