package client

import (
	"context"
	"errors"
	"fmt"

	"github.com/cenkalti/backoff/v4"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/nats-io/nuid"

	"github.com/fragpack/fragpack/internal/broker/bus"
)

func newArrival(b *bus.Bus, payload []byte, plain bool) *nats.Msg {
	if plain {
		return &nats.Msg{Subject: b.Subject("arrivals"), Data: payload}
	}
	return bus.NewMessage(b.Subject("arrivals"), jetstream.MsgIDHeader, nuid.Next(), payload)
}

// deliver returns nil once the arrivals stream holds every message. It waits
// out a full stream or a bus that is away, and tells onRetry, if there is one.
func deliver(ctx context.Context, conn *nats.Conn, out *bus.Publisher, messages []*nats.Msg, onRetry func(error)) error {
	return bus.Retry(ctx, func() (err error) {
		var unsure []*nats.Msg
		for i, result := range out.Store(ctx, messages...) {
			if result.Err != nil {
				unsure, err = append(unsure, messages[i]), result.Err
			}
		}
		messages = unsure
		switch {
		case err == nil, errors.Is(err, nats.ErrMaxPayload), conn.IsClosed():
			return backoff.Permanent(err)
		case errors.Is(conn.LastError(), nats.ErrPermissionViolation) && errors.Is(err, nats.ErrTimeout):
			return backoff.Permanent(fmt.Errorf("send requests: %w", conn.LastError()))
		case onRetry != nil && ctx.Err() == nil:
			onRetry(err)
		}
		return err
	})
}
