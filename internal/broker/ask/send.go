package ask

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/micro"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
)

// serviceError is a failure as a worker has described it.
type serviceError struct {
	kind error // nil if this release does not know the code
	text string
}

func (e serviceError) Error() string { return e.text }
func (e serviceError) Unwrap() error { return e.kind }

// MayAsk returns [nats.ErrPermissionViolation] if the connection may not publish calls.
func MayAsk(ctx context.Context, b *bus.Bus) error {
	subject := b.Subject("ask")
	return b.CheckPermission(ctx, subject, func() error { return b.Conn.Publish(subject, nil) })
}

// Send makes one try of a call through any worker, as [Try.Wait] does through a
// relay. It returns [nats.ErrNoResponders] if no worker offers the service.
func Send(ctx context.Context, b *bus.Bus, r Request) ([]codec.Event, Receipt, error) {
	m := bus.NewMessage(b.Subject("ask"), idHeader, r.ID, r.Payload)
	if deadline, ok := ctx.Deadline(); ok && time.Until(deadline) < AnswerTimeout {
		m.Header.Set(timeoutHeader, strconv.FormatInt(max(time.Until(deadline).Milliseconds(), 0)+1, 10))
	}
	ctx, cancel := context.WithTimeout(ctx, AnswerTimeout+time.Second)
	defer cancel()
	if r.Receipt.Arrival != 0 {
		m.Header.Set(receiptHeader, r.Receipt.String())
	} else if !r.FirstTry.IsZero() {
		m.Header.Set(retryHeader, formatRetry(r.FirstTry))
	}
	if r.Age > longWait {
		m.Header.Set(ageHeader, strconv.FormatInt(r.Age.Milliseconds(), 10))
	}
	permissions := b.Watch()
	reply, err := b.Conn.RequestMsgWithContext(ctx, m)
	if err != nil && ctx.Err() != nil {
		err = permissions.OrDenial(m.Subject, fmt.Errorf("%w: no reply came, so it may or may not be stored", ErrUnanswered))
	}
	if errors.Is(err, nats.ErrConnectionClosed) {
		err = fmt.Errorf("%w: %w", ErrUnanswered, err)
	}
	if err != nil {
		return nil, r.Receipt, err
	}
	if code := reply.Header.Get(micro.ErrorCodeHeader); code != "" {
		receipt, _ := parseReceipt(reply.Header.Get(receiptHeader)) // zero if there is none
		return nil, cmp.Or(receipt, r.Receipt), serviceError{codes[code], reply.Header.Get(micro.ErrorHeader)}
	}
	events, err := codec.DecodeEvents(nil, reply.Data)
	return events, r.Receipt, err
}
