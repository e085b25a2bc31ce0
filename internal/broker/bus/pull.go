package bus

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

const (
	// pullBytes is the most that a reader has pulled and not yet handed on.
	pullBytes = 2 << 20
	// pullMessages is more than pullBytes can hold, so that only the bytes count.
	pullMessages = 1 << 20
	pullLifetime = 30 * time.Second
)

// puller keeps a consumer's messages coming.
//
// The client library's Consume does this too. But it skips a pull that falls due while its
// own goroutine is still sending the last one, and then nothing comes until two heartbeats
// are missed. Here the goroutine that counts the bytes also pulls more.
type puller struct {
	conn           *nats.Conn
	subject, inbox string
	heartbeat      time.Duration
	batch, window  int // the most messages in a pull, and the most bytes in all of them
	owed           int // bytes that were pulled and have not come
}

// pull gives deliver each of a consumer's messages, one at a time. It returns at the first
// error of any kind, and never during a delivery. The context that deliver gets ends first.
func (s *Stream) pull(
	ctx context.Context, consumer *jetstream.ConsumerInfo, deliver func(context.Context, *nats.Msg) error,
) error {
	conn := s.bus.Conn
	p := puller{
		conn: conn, subject: s.bus.apiPrefix() + "CONSUMER.MSG.NEXT." + s.name + "." + consumer.Name, inbox: conn.NewInbox(),
		heartbeat: s.heartbeat, batch: pullMessages, window: max(pullBytes, 2*int(conn.MaxPayload())),
	}
	if limit := consumer.Config.MaxRequestBatch; limit > 0 {
		p.batch = limit
	}
	lost := conn.StatusChanged(nats.RECONNECTING, nats.CLOSED)
	defer conn.RemoveStatusListener(lost)
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	silence := time.AfterFunc(2*p.heartbeat, func() { fail(jetstream.ErrNoHeartbeat) })
	defer silence.Stop()

	var busy sync.Mutex
	step := func(do func() error) {
		busy.Lock()
		defer busy.Unlock()
		if ctx.Err() != nil {
			return
		}
		silence.Stop() // a slow user is no silence
		if err := do(); err != nil {
			fail(err)
		}
		silence.Reset(2 * p.heartbeat)
	}
	sub, err := conn.Subscribe(p.inbox, func(m *nats.Msg) {
		step(func() error { return p.receive(ctx, m, deliver) })
	})
	if err != nil {
		return err
	}
	defer func() { _ = sub.Unsubscribe() }() // fails only if the connection is gone
	step(p.refill)
	select {
	case <-lost:
		fail(nats.ErrConnectionReconnecting)
	case <-ctx.Done():
	}
	busy.Lock() // waits for a delivery under way; later ones find ctx done
	defer busy.Unlock()
	return context.Cause(ctx)
}

func (p *puller) receive(ctx context.Context, m *nats.Msg, deliver func(context.Context, *nats.Msg) error) error {
	// A stored message has its numbers in the reply subject. Its headers are its sender's.
	if m.Reply != "" {
		p.owed -= m.Size()
		return errors.Join(deliver(ctx, m), p.refill())
	}
	unsent, err := strconv.Atoi(m.Header.Get("Nats-Pending-Bytes"))
	switch status := m.Header.Get("Status"); {
	case status == "100": // a heartbeat
		return nil
	case status == "503":
		return nats.ErrNoResponders
	case err != nil:
		return fmt.Errorf("the consumer has ended: %s %s", status, m.Header.Get("Description"))
	}
	p.owed -= unsent // a pull has expired, or has no room for the next message
	return p.refill()
}

// refill fills the window once half of it is free.
func (p *puller) refill() error {
	if p.owed >= p.window/2 {
		return nil
	}
	request := fmt.Appendf(nil, `{"batch":%d,"max_bytes":%d,"expires":%d,"idle_heartbeat":%d}`,
		p.batch, p.window-p.owed, pullLifetime, p.heartbeat)
	p.owed = p.window
	return p.conn.PublishRequest(p.subject, p.inbox, request)
}
