package bus

import (
	"context"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nuid"
)

// connection says since when the bus has been connected without a break, as far as is known.
type connection struct {
	since      time.Time
	reconnects uint64
}

// ConnectedSince returns a moment since which the connection has not been lost. It may be a late one.
func (b *Bus) ConnectedSince() time.Time {
	known := b.connected.Load()
	if count := b.Conn.Stats().Reconnects; count != known.reconnects {
		known = &connection{time.Now(), count}
		b.connected.Store(known)
	}
	return known.since
}

// SteadySince returns a moment since which nothing has hinted at a restart of the bus. Behind a
// leaf node or in a cluster the connection outlives a stream's server, but its readers' consumers do not.
func (b *Bus) SteadySince() time.Time {
	since := b.ConnectedSince()
	if interrupted := time.Unix(0, b.interrupted.Load()); interrupted.After(since) {
		return interrupted
	}
	return since
}

// SpareSubscriptions returns how many more subscriptions the server allows this connection, up to most.
// No message tells that limit, so it takes them for a moment and counts those that work.
func (b *Bus) SpareSubscriptions(ctx context.Context, most int) (int, error) {
	subject, echoes := b.Subject("owner", "count-"+nuid.Next(), "echo"), make(chan *nats.Msg, most)
	for range most {
		sub, err := b.Conn.ChanSubscribe(subject, echoes)
		if err != nil {
			return 0, err
		}
		defer func() { _ = sub.Unsubscribe() }() // fails only if the connection is gone
	}
	err := b.CheckPermission(ctx, subject, func() error { return b.Conn.Publish(subject, nil) })
	return len(echoes), err
}

// Ping returns once the server has dealt with all that was sent before.
func (b *Bus) Ping(ctx context.Context) error { return b.pingWithin(ctx, Timeout) }

func (b *Bus) pingWithin(ctx context.Context, timeout time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	if err := b.Conn.FlushWithContext(ctx); err != nil {
		return fmt.Errorf("reach the bus: %w", err)
	}
	return nil
}
