package client

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
)

const (
	// A client may retry this often a second, and keep up to mostRetries for a burst.
	retriesPerSecond, mostRetries = 10, 100
	// Each answer pays for a little over one retry. So after an outage, the waiting calls
	// go out ever faster while they are answered, and no faster once some are refused.
	retriesPerAnswer = 1.25
)

// retryBudget keeps the calls of a client from burying a deployment that has turned them away. They take turns
// at it, so however many wait, only one of them has a timer running.
type retryBudget struct {
	turn, earned chan struct{} // each holds at most one token

	mu      sync.Mutex
	retries float64
	counted time.Time
}

func newRetryBudget() *retryBudget {
	return &retryBudget{
		turn: make(chan struct{}, 1), earned: make(chan struct{}, 1), retries: retriesPerSecond, counted: time.Now(),
	}
}

func (b *retryBudget) noteAnswer() {
	b.mu.Lock()
	b.retries = min(b.retries+retriesPerAnswer, mostRetries)
	b.mu.Unlock()
	select {
	case b.earned <- struct{}{}:
	default:
	}
}

// wait returns when a call may send its next try, when the connection is closed, or when ctx ends. It waits
// for a connection that is away, since that would hold the try and send it when nobody listens for the reply.
func (b *retryBudget) wait(ctx context.Context, conn *nats.Conn) {
	select {
	case b.turn <- struct{}{}:
		defer func() { <-b.turn }()
	case <-ctx.Done():
		return
	}
	for !conn.IsClosed() && (!conn.IsConnected() || !b.take()) {
		const interval = time.Second / retriesPerSecond
		select {
		case <-b.earned:
		case <-time.After(interval/2 + rand.N(interval)):
		case <-ctx.Done():
			return
		}
	}
}

// takeSpare is take for a call that has a try out. The calls that have none come first, since no worker
// knows that they wait, and so their users' ttl runs.
func (b *retryBudget) takeSpare() bool { return len(b.turn) == 0 && b.take() }

func (b *retryBudget) take() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	now := time.Now()
	if b.retries < retriesPerSecond { // time alone saves up no more than a second's worth
		b.retries = min(b.retries+retriesPerSecond*now.Sub(b.counted).Seconds(), retriesPerSecond)
	}
	b.counted = now
	if b.retries < 1 {
		return false
	}
	b.retries--
	return true
}
