// Package client is the Go API of a fragpack deployment.
//
// [Client.Assign], [Client.Update] and [Client.Release] send one request and wait for its event.
// A [Producer] sends requests at high rates without waiting, and a [Consumer]
// yields the events of every producer, one at a time.
package client

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
)

// ErrNoDeployment means that no worker has ever started in the namespace.
var ErrNoDeployment = bus.ErrNoDeployment

// ErrClosed means that the client, producer or consumer was closed.
var ErrClosed = errors.New("fragpack client: closed")

// RejectedError is how Assign, Update and Release report a rejected request.
type RejectedError struct {
	Reason codec.Reason
	Detail string
}

func (e *RejectedError) Error() string { return fmt.Sprintf("rejected as %s: %s", e.Reason, e.Detail) }

// Client talks to one deployment. It is safe for concurrent use.
type Client struct {
	bus       *bus.Bus
	life      context.Context //nolint:containedctx // It is the client's own lifetime, not a call's.
	end       context.CancelFunc
	listening sync.WaitGroup

	mu      sync.Mutex
	lastRef uint64
	waiting map[uint64]chan<- answer // nil unless the listener runs
}

type answer struct {
	event codec.Event
	err   error
}

// New returns a client for the deployment in a namespace, "pack" by default.
// It does not use the connection yet, and never closes it.
func New(conn *nats.Conn, namespace string) (*Client, error) {
	if namespace == "" {
		namespace = "pack"
	}
	b, err := bus.New(conn, namespace)
	if err != nil {
		return nil, err
	}
	// Refs start at random, below 2^53 so that JavaScript reads them whole.
	c := &Client{bus: b, lastRef: rand.Uint64N(1 << 52)}
	c.life, c.end = context.WithCancel(context.Background())
	return c, nil
}

// Close ends the calls to Assign, Update and Release that still wait.
func (c *Client) Close() {
	c.mu.Lock()
	c.end()
	c.mu.Unlock()
	c.listening.Wait()
}

// Assign asks for a bin and waits for the answer: an event of kind
// [codec.Assigned] or [codec.Duplicate], or a [*RejectedError] beside the
// event. The client sets the request's Op and Ref.
//
// If ctx ends first, the item may still be assigned. To ask again is safe while
// the item is live: the answer is a duplicate with the same bin. Once the item
// has been released, the same request is a new arrival, and gets a bin anew.
func (c *Client) Assign(ctx context.Context, request codec.Request) (codec.Event, error) {
	request.Op = codec.Assign
	return c.ask(ctx, request)
}

// Update gives a live item a new weight and fragility, or new radio fields, and
// waits for the answer: an event of kind [codec.Updated], whose Bin differs from
// FromBin if the item had to move. After a [*RejectedError] the item is as it was.
// The deployment must classify by cell. To send the same update again is safe.
func (c *Client) Update(ctx context.Context, request codec.Request) (codec.Event, error) {
	request.Op = codec.Update
	return c.ask(ctx, request)
}

// Release frees an item and waits for the answer. The request names the item by
// ID and Cell. If the deployment classifies by fragility, it also gives Class or
// the fields that the item was assigned with.
//
// To release an item twice gives a [*RejectedError] for [codec.UnknownID],
// unless the id was assigned again in between: then that item is released.
func (c *Client) Release(ctx context.Context, request codec.Request) (codec.Event, error) {
	request.Op = codec.Release
	return c.ask(ctx, request)
}

func (c *Client) ask(ctx context.Context, request codec.Request) (_ codec.Event, err error) {
	answers := make(chan answer, 1)
	request.Ref, err = c.expect(ctx, answers)
	if err != nil {
		return codec.Event{}, err
	}
	defer c.forget(request.Ref)
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(c.life, func() { cancel(ErrClosed) })()

	var payload codec.Encoder
	payload.AddRequest(&request)
	out := c.bus.NewPublisher()
	defer out.Close()
	if err := deliver(ctx, c.bus.Conn, out, []*nats.Msg{newArrival(c.bus, payload.Bytes(), false)}, nil); err != nil {
		return codec.Event{}, err
	}
	select {
	case a := <-answers:
		if a.event.Kind == codec.Rejected {
			a.err = &RejectedError{a.event.Reason, a.event.Detail}
		}
		return a.event, a.err
	case <-ctx.Done():
		return codec.Event{}, fmt.Errorf("the request is stored but not answered yet: %w", context.Cause(ctx))
	}
}

// expect returns a fresh ref, whose event will go to answers.
func (c *Client) expect(ctx context.Context, answers chan<- answer) (uint64, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.life.Err() != nil {
		return 0, ErrClosed
	}
	if c.waiting == nil {
		events, err := c.Consume(ctx, ConsumerOptions{})
		if err != nil {
			return 0, err
		}
		c.waiting = map[uint64]chan<- answer{}
		c.listening.Go(func() { c.listen(events) })
	}
	c.lastRef++
	c.waiting[c.lastRef] = answers
	return c.lastRef, nil
}

func (c *Client) forget(ref uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.waiting, ref)
}

// listen hands out events until anything goes wrong. Any waiter's event may
// then have been missed, so all of them are told, and the next call listens anew.
func (c *Client) listen(events *Consumer) {
	defer events.reader.Close()
	for {
		event, err := events.Next(c.life)
		if c.life.Err() != nil {
			err = ErrClosed
		}
		c.mu.Lock()
		if err != nil {
			for _, answers := range c.waiting {
				answers <- answer{err: fmt.Errorf("wait for the answer: %w", err)}
			}
			c.waiting = nil
		} else if answers, ok := c.waiting[event.Ref]; ok {
			answers <- answer{event: event}
			delete(c.waiting, event.Ref)
		}
		c.mu.Unlock()
		if err != nil {
			return
		}
	}
}
