package bus

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/cenkalti/backoff/v4"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/nats-io/nuid"
)

const (
	// Two missed heartbeats mean that a consumer is gone. Each class has a consumer, so
	// theirs are slower; otherwise they would keep an idle worker busy.
	heartbeat, classHeartbeat = time.Second, 2500 * time.Millisecond
	// A reader holds at most pullBytes from the server, and queueLength messages for its user.
	pullBytes   = 2 << 20
	queueLength = 64
	// openTimeout is how long a reader tries before its first success.
	openTimeout = 10 * time.Second
)

// Reader delivers a stream's messages in order, each once.
//
// Invariant: last is the offset of the latest message put on C, and the next one put
// there is the first that the stream holds after it. So whenever its consumer skips a
// message or goes quiet, the reader starts a new one from last.
//
// The client library's ordered consumer does nearly that, but it resumes by sequence
// alone. After a power cut, it would skip new messages that reuse the sequences of
// lost ones. The reader first checks the storage time at last, and stops with
// ErrRewound if that has changed.
type Reader struct {
	// C is closed when the reader stops; Err then says why.
	C <-chan Message

	stream  *Stream
	subject string
	last    Offset
	opened  bool
	err     error
	cancel  context.CancelFunc
}

// Read follows a subject, or the whole stream if that is empty, from just after the
// given offset. It goes on until ctx ends or the reader is closed, and stops with
// ErrRewound if the stream loses what was read.
func (s *Stream) Read(ctx context.Context, subject string, after Offset) *Reader {
	ctx, cancel := context.WithCancel(ctx)
	out := make(chan Message, queueLength)
	r := &Reader{C: out, stream: s, subject: subject, last: after, cancel: cancel}
	go func() {
		defer close(out)
		r.err = r.run(ctx, out)
	}()
	return r
}

// Err returns why the reader stopped. Call it only after C is closed.
func (r *Reader) Err() error { return r.err }

// Close stops the reader and waits for it.
func (r *Reader) Close() {
	r.cancel()
	for range r.C {
		continue
	}
}

func (r *Reader) run(ctx context.Context, out chan<- Message) error {
	began, pace := time.Now(), Backoff(ctx)
	return backoff.Retry(func() error {
		before := r.last
		err := r.consume(ctx, out)
		if r.last != before {
			pace.Reset()
		}
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case r.stream.bus.Conn.IsClosed():
			return backoff.Permanent(nats.ErrConnectionClosed)
		case errors.Is(err, ErrRewound), !r.opened && time.Since(began) > openTimeout:
			return backoff.Permanent(err)
		}
		return err
	}, pace)
}

// consume delivers from one consumer until anything at all goes wrong.
func (r *Reader) consume(ctx context.Context, out chan<- Message) error {
	if err := r.stream.Check(ctx, r.last); err != nil {
		return err
	}
	b, name := r.stream.bus, nuid.Next()
	defer r.discard(name)
	consumer, err := r.stream.stream.CreateConsumer(ctx, jetstream.ConsumerConfig{
		Name: name, FilterSubject: r.subject,
		DeliverPolicy: jetstream.DeliverByStartSequencePolicy, OptStartSeq: r.last.StreamSeq + 1,
		AckPolicy: jetstream.AckNonePolicy, MemoryStorage: true, Replicas: 1, InactiveThreshold: 30 * time.Second,
	})
	if err != nil {
		return b.Explain(r.stream.String(), err)
	}
	r.opened = true

	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	var delivered uint64
	var delivering sync.Mutex
	consuming, err := consumer.Consume(func(msg jetstream.Msg) {
		delivering.Lock()
		defer delivering.Unlock()
		meta, err := msg.Metadata()
		delivered++
		if err != nil || meta.Sequence.Consumer != delivered {
			fail(errors.New("a message went missing on the way"))
		}
		if ctx.Err() != nil {
			return
		}
		m := Message{Offset{meta.Sequence.Stream, meta.Timestamp.UnixNano()}, msg.Subject(), msg.Headers(), msg.Data()}
		select {
		case out <- m:
			r.last = m.Offset
		case <-ctx.Done():
		}
	}, jetstream.PullMaxBytes(max(pullBytes, 2*int(b.Conn.MaxPayload()))), jetstream.PullHeartbeat(r.stream.heartbeat),
		jetstream.ConsumeErrHandler(func(_ jetstream.ConsumeContext, err error) { fail(err) }))
	if err != nil {
		return fmt.Errorf("consume %s: %w", r.subject, err)
	}
	<-ctx.Done()
	consuming.Stop()
	delivering.Lock() // waits for a delivery under way; later ones find ctx done
	defer delivering.Unlock()
	return context.Cause(ctx)
}

// discard asks the server to drop a consumer, without waiting: one that is
// missed expires by itself.
func (r *Reader) discard(consumer string) {
	b := r.stream.bus
	_ = b.Conn.PublishRequest(jetstream.DefaultAPIPrefix+"CONSUMER.DELETE."+r.stream.String()+"."+consumer, b.Conn.NewInbox(), nil)
}

// Scan visits what is stored on a subject with sequences from first to last.
func (s *Stream) Scan(ctx context.Context, subject string, first, last uint64, visit func(Message) error) error {
	first = max(first, 1)
	if first > last {
		return nil
	}
	r := s.Read(ctx, subject, Offset{StreamSeq: first - 1})
	defer r.Close()
	idle := time.NewTicker(250 * time.Millisecond)
	defer idle.Stop()
	for checked := uint64(0); first <= last; {
		select {
		case m, ok := <-r.C:
			if !ok {
				return r.Err()
			}
			first = m.StreamSeq + 1
			if m.StreamSeq > last {
				return nil
			}
			if err := visit(m); err != nil {
				return err
			}
		case <-idle.C:
			// The rest of the range may have been trimmed, and would never come.
			if checked == first {
				if m, err := s.Next(ctx, subject, first); err != nil || m.StreamSeq == 0 || m.StreamSeq > last {
					return err
				}
			}
			checked = first
		}
	}
	return nil
}
