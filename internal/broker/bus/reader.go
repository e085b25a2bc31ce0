package bus

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/cenkalti/backoff/v4"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

const (
	// Two missed heartbeats mean that a consumer is gone. Each class has a consumer, so
	// theirs are slower; otherwise they would keep an idle worker busy.
	heartbeat, classHeartbeat = time.Second, 2500 * time.Millisecond
	// A reader stops when it has failed for this long on a working connection. Silence
	// gets longer than a refusal, since a cluster is silent while it elects a leader.
	refusalTimeout, silenceTimeout = 5 * time.Second, 20 * time.Second
)

// ErrUnreadable means that a stream could not be read for some time, though the bus is connected.
var ErrUnreadable = errors.New("the stream cannot be read")

// Unreadable marks an error as an ErrUnreadable, unless it is one.
func Unreadable(cause error) error {
	if errors.Is(cause, ErrUnreadable) {
		return cause
	}
	return fmt.Errorf("%w: %w", ErrUnreadable, cause)
}

// MayPass reports whether an error is an ErrUnreadable that can end with no operator's help.
func MayPass(err error) bool {
	return errors.Is(err, ErrUnreadable) && !errors.Is(err, ErrMissing) && !errors.Is(err, nats.ErrPermissionViolation)
}

// Reader delivers a stream's messages in order, each once.
//
// Invariant: last is the offset of the latest message put in its queue, and the next one put
// there is the first that the stream holds after it. So whenever its consumer skips a
// message or goes quiet, the reader starts a new one from last.
//
// The client library's ordered consumer does nearly that, but it resumes by sequence
// alone. After a power cut, it would skip new messages that reuse the sequences of
// lost ones. The reader first checks the storage time at last, and stops with
// ErrRewound if that has changed.
type Reader struct {
	*queue

	stream     *Stream
	wildcard   string
	subjects   []string
	unfiltered bool   // a server has had a fault with several filters
	namePrefix string // of its consumers' names, if it has one
	last       Offset
	header     nats.Header // of the message at last
	opened     chan error  // gets nil with the first consumer, or else the reader's error
	done       chan struct{}
	passed     atomic.Uint64 // the stream sequence of last, for other goroutines
	cancel     context.CancelFunc
}

// Read follows a subject, or the whole stream if that is empty, from just after the
// given offset. It goes on until ctx ends or the reader is closed, and stops with
// ErrRewound if the stream loses what was read, or with ErrUnreadable.
func (s *Stream) Read(ctx context.Context, subject string, after Offset) *Reader {
	return s.ReadSome(ctx, subject, nil, after)
}

// ReadSome is Read for some of the subjects that match a wildcard, or all if none is named. It delivers
// the others too if the server cannot be trusted with several filters.
func (s *Stream) ReadSome(ctx context.Context, wildcard string, some []string, after Offset) *Reader {
	return (&Reader{stream: s, wildcard: wildcard, subjects: some, last: after}).start(ctx)
}

// ReadAsOwner is Read for a duty's input, which only the duty's owner reads. If the server
// runs out of consumers, those of earlier owners are removed.
func (s *Stream) ReadAsOwner(ctx context.Context, subject string, after Offset) *Reader {
	return (&Reader{stream: s, wildcard: subject, namePrefix: ownerPrefix(subject), last: after}).start(ctx)
}

func (r *Reader) start(ctx context.Context) *Reader {
	if len(r.subjects) == 0 {
		r.subjects = []string{r.wildcard}
	}
	ctx, r.cancel = context.WithCancel(ctx)
	r.queue, r.opened, r.done = newQueue(), make(chan error, 1), make(chan struct{})
	r.passed.Store(r.last.StreamSeq)
	go func() {
		defer close(r.done)
		err := r.run(ctx)
		r.noteOpen(err)
		r.end(err)
	}()
	return r
}

// Passed returns the stream sequence of the latest message that has come. It is safe for concurrent use.
func (r *Reader) Passed() uint64 { return r.passed.Load() }

// AwaitOpen returns nil once the reader has a consumer, or why it has stopped without one. Call it once at most.
func (r *Reader) AwaitOpen() error { return <-r.opened }

func (r *Reader) noteOpen(err error) {
	select {
	case r.opened <- err:
	default: // only the first counts
	}
}

// Stop has the reader end soon, with [context.Canceled] after the messages that wait.
func (r *Reader) Stop() { r.cancel() }

// Close stops the reader and waits for it. It drops the messages that wait.
func (r *Reader) Close() {
	r.cancel()
	<-r.done
	for r.Waiting() > 0 {
		_, _ = r.Take()
	}
}

func (r *Reader) run(ctx context.Context) error {
	conn, pace := r.stream.bus.Conn, Backoff(ctx)
	worked := time.Now()
	return backoff.Retry(func() error {
		before, reconnects := r.last, conn.Stats().Reconnects
		lasted, err := r.consume(ctx)
		if ctx.Err() == nil {
			r.stream.bus.interrupted.Store(time.Now().UnixNano())
		}
		if r.last != before {
			pace.Reset()
		}
		// A consumer that sent a heartbeat was working, though it had nothing to deliver.
		if r.last != before || lasted > r.stream.heartbeat/2 || !conn.IsConnected() || conn.Stats().Reconnects != reconnects {
			worked = time.Now()
		}
		switch failing := time.Since(worked); {
		case ctx.Err() != nil:
			return ctx.Err()
		case conn.IsClosed():
			return backoff.Permanent(nats.ErrConnectionClosed)
		case errors.Is(err, ErrRewound):
			return backoff.Permanent(err)
		case failing > silenceTimeout, failing > refusalTimeout && isRefusal(err):
			return backoff.Permanent(Unreadable(err))
		}
		return err
	}, pace)
}

// isRefusal reports whether the server has said no, rather than nothing or "not now".
func isRefusal(err error) bool {
	api, ok := errors.AsType[*jetstream.APIError](err)
	return errors.Is(err, ErrMissing) || errors.Is(err, nats.ErrPermissionViolation) ||
		(ok && api.Code < http.StatusInternalServerError)
}

// consume delivers from one consumer until anything at all goes wrong, and says for how long it was heard.
func (r *Reader) consume(ctx context.Context) (lasted time.Duration, err error) {
	s, last := r.stream, r.last
	if s.Numbering != nil {
		if record, ok := s.Numbering.Last(Message{Header: r.header}); ok {
			last.Record = record
		}
	}
	if err := s.Check(ctx, last); err != nil {
		return 0, err
	}
	config := jetstream.ConsumerConfig{
		DeliverPolicy: jetstream.DeliverByStartSequencePolicy, OptStartSeq: r.last.StreamSeq + 1,
	}
	switch {
	case r.unfiltered:
		config.FilterSubject = r.wildcard
	case len(r.subjects) == 1:
		config.FilterSubject = r.subjects[0]
	default:
		config.FilterSubjects = r.subjects
	}
	consumer, err := s.createConsumer(ctx, r.namePrefix, config)
	if err != nil {
		return 0, s.explain(err)
	}
	defer s.discard(consumer.CachedInfo().Name)
	if len(config.FilterSubjects) > 0 && skipsAfterPurge(consumer.CachedInfo()) {
		r.unfiltered = true
		return r.consume(ctx)
	}
	r.noteOpen(nil)

	var delivered uint64
	lasted, err = s.pull(ctx, consumer.CachedInfo(), func(ctx context.Context, msg *nats.Msg) error {
		meta, err := msg.Metadata()
		delivered++
		if err != nil || meta.Sequence.Consumer != delivered {
			return errors.New("a message went missing on the way")
		}
		m := Message{offsetOf(meta.Sequence.Stream, meta.Timestamp, msg.Subject), msg.Header, msg.Data}
		if m.StreamSeq <= r.last.StreamSeq { // a replica that is behind may start early
			return nil
		}
		if r.put(ctx, m) {
			r.last, r.header = m.Offset, m.Header
			r.passed.Store(m.StreamSeq)
		}
		return nil
	})
	return lasted, s.explain(err)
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
		case <-r.Ready():
			m, err := r.Take()
			if err != nil {
				return err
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
