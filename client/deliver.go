package client

import (
	"context"
	"errors"
	"fmt"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/nats-io/nuid"

	"github.com/fragpack/fragpack/internal/bus"
)

func newArrival(b *bus.Bus, payload []byte, plain bool) *nats.Msg {
	if plain {
		return &nats.Msg{Subject: b.Subject("arrivals"), Data: payload}
	}
	return bus.NewMessage(b.Subject("arrivals"), jetstream.MsgIDHeader, nuid.Next(), payload)
}

// deliver returns nil once the arrivals stream holds every message. It waits
// out a full stream or a bus that is away, and tells onRetry, if there is one.
func deliver(ctx context.Context, b *bus.Bus, messages []*nats.Msg, onRetry func(error)) error {
	messages, err := publish(ctx, b, messages)
	if err == nil {
		return nil
	}
	for pace := bus.Backoff(ctx); err != nil; messages, err = publish(ctx, b, messages) {
		if denied := b.Conn.LastError(); errors.Is(denied, nats.ErrPermissionViolation) {
			return fmt.Errorf("send requests: %w", denied)
		}
		if errors.Is(err, nats.ErrMaxPayload) || b.Conn.IsClosed() {
			return fmt.Errorf("send requests: %w", err)
		}
		if onRetry != nil && ctx.Err() == nil {
			onRetry(err)
		}
		if !bus.Pause(pace) {
			return fmt.Errorf("send requests: %w", errors.Join(context.Cause(ctx), err))
		}
	}
	return nil
}

// publish tries each message once, and returns those that may not be stored.
func publish(ctx context.Context, b *bus.Bus, messages []*nats.Msg) (unsure []*nats.Msg, failure error) {
	acks := make([]jetstream.PubAckFuture, 0, len(messages))
	for _, m := range messages {
		m.Reply = "" // set by an earlier try
		ack, err := b.JS.PublishMsgAsync(m, jetstream.WithRetryAttempts(0))
		if failure = err; err != nil {
			break
		}
		acks = append(acks, ack)
	}
	for i, ack := range acks {
		select {
		case <-ack.Ok():
		case failure = <-ack.Err():
			unsure = append(unsure, messages[i])
		case <-ctx.Done():
			return messages, ctx.Err()
		}
	}
	return append(unsure, messages[len(acks):]...), failure
}
