package client

import (
	"context"
	"errors"

	"github.com/cenkalti/backoff/v4"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/nats-io/nuid"

	"github.com/fragpack/fragpack/internal/broker/bus"
)

const duplicateInProcess = 10158

func newArrival(b *bus.Bus, payload []byte, plain bool) *nats.Msg {
	if plain {
		return &nats.Msg{Subject: b.Subject("arrivals"), Data: payload}
	}
	return bus.NewMessage(b.Subject("arrivals"), jetstream.MsgIDHeader, nuid.Next(), payload)
}

// deliver returns nil once the arrivals stream holds every message. It waits
// out a full stream or a bus that is away, and tells onRetry, if there is one.
func deliver(
	ctx context.Context, conn *nats.Conn, out *bus.Publisher, messages []*nats.Msg, onRetry func(error),
) error {
	refused := map[*nats.Msg]bool{} // for lack of room, at the latest try
	return bus.Retry(ctx, func() (err error) {
		var unsure []*nats.Msg
		for i, result := range out.Write(ctx, messages...) {
			m := messages[i]
			if result.Err == nil {
				continue
			}
			// A 2.11 cluster remembers the id of a message that it had no room for, and
			// takes each later try for one that is under way.
			if refused[m] && bus.HasCode(result.Err, duplicateInProcess) {
				m.Header.Set(jetstream.MsgIDHeader, nuid.Next())
			}
			refused[m] = bus.IsFull(result.Err)
			unsure, err = append(unsure, m), result.Err
		}
		messages = unsure
		switch {
		case err == nil, errors.Is(err, nats.ErrMaxPayload), errors.Is(err, nats.ErrPermissionViolation), conn.IsClosed():
			return backoff.Permanent(err)
		case onRetry != nil && ctx.Err() == nil:
			onRetry(err)
		}
		return err
	})
}
