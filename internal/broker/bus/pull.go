package bus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

const (
	// pullBytes is the most that a reader has pulled and not yet handed on.
	pullBytes = 2 << 20
	// leastPullBytes is what it starts with, and keeps to on a narrow link. Everything else on
	// the connection queues behind it, pings too. Half of it must hold a whole frame.
	leastPullBytes = 2 * (maxFrameBytes + frameSlack)
	// The window doubles when half of it comes sooner than this, and is halved at four times as long.
	quickPull = 500 * time.Millisecond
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
	batch          int // the most messages in a pull

	busy   sync.Mutex // held through each delivery; it guards the rest
	window int        // the most bytes in all pulls together
	least  int        // that the window may be
	owed   int        // bytes that were pulled and have not come
	pulled time.Time  // when it last was
	heard  time.Time
}

// pull gives deliver each of a consumer's messages, one at a time. It returns at the first error of any
// kind, and never during a delivery. The context that deliver gets ends first. Lasted is from
// the start to the consumer's last sign of life.
func (s *Stream) pull(
	ctx context.Context, consumer *jetstream.ConsumerInfo, deliver func(context.Context, *nats.Msg) error,
) (lasted time.Duration, err error) {
	conn, began, permissions := s.bus.Conn, time.Now(), s.bus.Watch()
	p := &puller{
		conn: conn, subject: s.bus.apiPrefix() + "CONSUMER.MSG.NEXT." + s.name + "." + consumer.Name,
		inbox: conn.NewInbox(), heartbeat: s.heartbeat, batch: cmp.Or(max(consumer.Config.MaxRequestBatch, 0), pullMessages),
		window: leastPullBytes, least: leastPullBytes, heard: began,
	}
	lost := conn.StatusChanged(nats.RECONNECTING, nats.CLOSED)
	defer conn.RemoveStatusListener(lost)
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	step := func(do func() error) {
		p.busy.Lock()
		defer p.busy.Unlock()
		if ctx.Err() == nil {
			if err := do(); err != nil {
				fail(err)
			}
		}
	}
	sub, err := conn.Subscribe(p.inbox, func(m *nats.Msg) {
		step(func() error { return p.receive(ctx, m, deliver) })
	})
	if err != nil {
		return 0, err
	}
	defer func() { _ = sub.Unsubscribe() }() // fails only if the connection is gone
	step(p.refill)
	for patience := 2 * p.heartbeat; ctx.Err() == nil; {
		select {
		case <-lost:
			fail(nats.ErrConnectionReconnecting)
		case <-ctx.Done():
		case <-time.After(patience - p.silence(sub)):
			// On a narrow link a large message may be on its way. It then comes before the answer to a ping.
			if p.silence(sub) >= patience {
				_ = s.bus.pingWithin(ctx, silenceTimeout)
			}
			if p.silence(sub) >= patience {
				fail(permissions.OrDenial(p.subject, jetstream.ErrNoHeartbeat))
			}
		}
	}
	p.busy.Lock() // waits for a delivery under way; later ones find ctx done
	defer p.busy.Unlock()
	return p.heard.Sub(began), context.Cause(ctx)
}

// silence returns for how long nothing has come. A slow user is no silence.
func (p *puller) silence(sub *nats.Subscription) time.Duration {
	if waiting, _, _ := sub.Pending(); waiting > 0 || !p.busy.TryLock() {
		return 0
	}
	defer p.busy.Unlock()
	return time.Since(p.heard)
}

func (p *puller) receive(ctx context.Context, m *nats.Msg, deliver func(context.Context, *nats.Msg) error) error {
	defer func() { p.heard = time.Now() }()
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
	case strings.Contains(m.Header.Get("Description"), "MaxBytes") && unsent >= p.window/2:
		p.least = max(p.least, 2*int(p.conn.MaxPayload())) // the next message is larger than any frame
		p.window = max(p.window, p.least)
	}
	p.owed -= unsent // a pull has expired, or has no room for the next message
	return p.refill()
}

// refill fills the window once half of it is free.
func (p *puller) refill() error {
	if p.owed >= p.window/2 {
		return nil
	}
	if took := time.Since(p.pulled); took < quickPull {
		p.window = max(min(2*p.window, pullBytes), p.least)
	} else if took > 4*quickPull {
		p.window = max(p.window/2, p.least)
	}
	p.pulled = time.Now()
	request := fmt.Appendf(nil, `{"batch":%d,"max_bytes":%d,"expires":%d,"idle_heartbeat":%d}`,
		p.batch, p.window-p.owed, pullLifetime, p.heartbeat)
	p.owed = p.window
	return p.conn.PublishRequest(p.subject, p.inbox, request)
}
