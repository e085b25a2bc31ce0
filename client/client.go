// Package client is the Go API of a fragpack deployment.
//
// [Client.Assign], [Client.Update] and [Client.Release] send one request and wait for its event.
// For users who move there are [Client.Report] and [Client.Handover].
// A [Producer] sends requests at high rates without waiting, and a [Consumer]
// yields the events of every producer. A [View] keeps a table of the live items.
package client

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/ask"
	"github.com/fragpack/fragpack/internal/broker/bus"
)

// Client talks to one deployment. It is safe for concurrent use.
type Client struct {
	bus  *bus.Bus
	life context.Context //nolint:containedctx // It is the client's own lifetime, not a call's.
	end  context.CancelFunc

	resendWindow time.Duration
	hedging      *hedging
	budget       *retryBudget

	// What the connection's permissions are known to be.
	mayAsk, mayNotAsk, mayNotRelay atomic.Bool
	// served says that a worker has taken a call, so the deployment offers pack.ask.
	served atomic.Bool
	// missedSince is when no worker was first found since one last replied, in Unix nanoseconds, or 0.
	missedSince atomic.Int64

	mu    sync.Mutex
	relay *ask.Relay // nil until a call has to do without the workers' service
}

// New returns a client for the deployment in a namespace, "pack" by default.
// It does not use the connection yet, and never closes it.
func New(conn *nats.Conn, namespace string) (*Client, error) {
	return NewWithDomain(conn, namespace, "")
}

// NewWithDomain is [New] for a deployment in a JetStream domain, such as a hub's when
// conn is on a leaf node. An empty domain is that of the connection's own server.
func NewWithDomain(conn *nats.Conn, namespace, domain string) (*Client, error) {
	if namespace == "" {
		namespace = "pack"
	}
	b, err := bus.New(conn, namespace, domain)
	if err != nil {
		return nil, err
	}
	c := &Client{bus: b, resendWindow: resendWindow, hedging: newHedging(), budget: newRetryBudget()}
	c.life, c.end = context.WithCancel(context.Background())
	return c, nil
}

// Close ends the calls that still wait, and the views.
func (c *Client) Close() {
	c.mu.Lock()
	c.end()
	relay := c.relay
	c.mu.Unlock()
	if relay != nil {
		relay.Close()
	}
}

// Assign asks for a bin and waits for the answer: an event of kind
// [codec.Assigned] or [codec.Duplicate], or a [*RejectedError] beside the
// event. The client sets the request's Op and Ref.
//
// If the answer is late, it sends further tries while the first is still out, so a worker
// that dies or freezes costs little. It waits out a bus that is away or overloaded, and recovers a lost answer.
// All the calls of a client share one budget for their retries, so use one client for each connection.
// The request is decided once however many tries it takes. If for 50 s it cannot learn whether
// the request was stored, it returns [ErrUnanswered] rather than risk that.
//
// It needs only a station's permissions, and receives no other event.
// If it may not use pack.ask, or no worker offers that, it does the same work itself.
// That needs a producer's and a consumer's permissions, and reads every event meanwhile.
//
// If ctx ends first, the item may still be assigned. To ask again is safe while
// the item is live: the answer is a duplicate with the same bin. Once the item
// has been released, the same request is a new arrival, and gets a bin anew.
func (c *Client) Assign(ctx context.Context, request codec.Request) (codec.Event, error) {
	request.Op = codec.Assign
	return c.call(ctx, request)
}

// Update gives a live item a new weight and fragility, or new radio fields, and
// waits for the answer: an event of kind [codec.Updated], whose Bin differs from
// FromBin if the item had to move. After a [*RejectedError] the item is as it was.
// The deployment must classify by cell. To send the same update again is safe.
func (c *Client) Update(ctx context.Context, request codec.Request) (codec.Event, error) {
	request.Op = codec.Update
	return c.call(ctx, request)
}

// Release frees an item and waits for the answer. The request names the item by
// ID and Cell. If the deployment classifies by fragility, it also gives Class or
// the fields that the item was assigned with.
//
// To release an item twice gives a [*RejectedError] for [codec.UnknownID],
// unless the id was assigned again in between: then that item is released.
func (c *Client) Release(ctx context.Context, request codec.Request) (codec.Event, error) {
	request.Op = codec.Release
	return c.call(ctx, request)
}
