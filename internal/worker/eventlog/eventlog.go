// Package eventlog reads and writes one class's events. Their subject is the output, the
// write-ahead log and the fence at once: each commit names the frame that it must follow.
package eventlog

import (
	"context"
	"crypto/rand"
	"fmt"
	"maps"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/core/frame"
	"github.com/fragpack/fragpack/internal/worker/duty"
)

// ErrFull ends an attempt, because a packer that waits in a commit cannot take the
// snapshots that would let the log be trimmed.
const ErrFull = duty.Restart("the assignments stream or the account is full; this class waits for trimming")

// Retry repeats a write until it works or fails for good, as [duty.Duty.Retry] does.
type Retry func(ctx context.Context, write func() error) error

// Log is one writer's handle on a class's events. It is not safe for concurrent use.
type Log struct {
	store      *store.Store
	class      core.Class
	retry      Retry
	out        *bus.Publisher
	writer     string
	frameBytes int
	pending    *codec.Encoder

	last store.LastCommit // the newest commit that is known to be stored
	// eventStreamSeq locates the newest frame that holds an event. It is below
	// last.StreamSeq if an empty frame has followed.
	eventStreamSeq uint64
}

// New returns a log that must be replayed before it is written, and closed afterwards.
func New(s *store.Store, class core.Class, retry Retry) *Log {
	return &Log{
		store: s, class: class, retry: retry, out: s.NewPublisher(), writer: rand.Text()[:10],
		frameBytes: s.FrameBytes(), pending: codec.NewEncoder(codec.Format(s.Settings.Rules.EventFormat)),
	}
}

// Close drops the events that are not committed.
func (l *Log) Close() { l.out.Close() }

// Last returns the newest commit that is known to be stored.
func (l *Log) Last() store.LastCommit { return l.last }

// Point returns the end of the log, as a snapshot names it.
func (l *Log) Point() frame.Point {
	return frame.Point{Seq: l.last.Seq, Position: l.last.Position, StreamSeq: l.eventStreamSeq}
}

// Add queues an event, and reports whether its frame must now be committed.
func (l *Log) Add(e *codec.Event) (full bool) {
	l.pending.AddEvent(e)
	// A drop is only half of its request's decision.
	return l.pending.Size() >= l.frameBytes && e.Cause != codec.Dropped
}

// Size returns how many bytes the queued events take so far.
func (l *Log) Size() int { return l.pending.Size() }

// Frame returns the queued events as they will be stored. It is valid until the next Add.
func (l *Log) Frame() []byte { return l.pending.Bytes() }

// IsBehind reports whether a class has anything to commit. A tick that expired
// nothing counts too, or its frame could never be trimmed.
func (l *Log) IsBehind(state *engine.Class) bool {
	return l.pending.Len() > 0 || state.Position != l.last.Position
}

// Commit returns nil once the queued events are stored, exactly once. They must be
// all that the class has decided since its last commit.
func (l *Log) Commit(ctx context.Context, state *engine.Class) error {
	if err := l.write(ctx, l.CommitOf(state), nil); err != nil {
		return err
	}
	if l.pending.Len() > 0 {
		l.eventStreamSeq = l.last.StreamSeq
	}
	l.pending.Reset()
	return nil
}

// CommitLoss writes the empty frame that tells consumers of a jump. Known is the last
// event that the class remembers, and requests is how many were ever routed to it.
func (l *Log) CommitLoss(ctx context.Context, state *engine.Class, known, requests uint64) error {
	commit := l.CommitOf(state)
	commit.Skipped = commit.Seq - commit.Unasked() - requests
	return l.write(ctx, commit, nats.Header{store.LossHeader: {strconv.FormatUint(known, 10)}})
}

// CommitOf returns the commit that describes a state.
func (l *Log) CommitOf(state *engine.Class) core.Commit {
	stats := state.Packing.Stats()
	return core.Commit{
		Seq: state.Seq, Counts: state.Counts, Skipped: l.last.Skipped, Position: state.Position,
		Items: stats.Items, Bins: stats.Bins, Fill: stats.Fill, Writer: l.writer, Effective: state.Effective(),
	}
}

func (l *Log) write(ctx context.Context, commit core.Commit, headers nats.Header) error {
	const fullTimeout = time.Second // trimming may be about to make room
	began := time.Now()
	return l.retry(ctx, func() error {
		err := l.try(ctx, commit, headers)
		if bus.IsFull(err) && time.Since(began) > fullTimeout {
			return fmt.Errorf("%w: %w", ErrFull, err)
		}
		return err
	})
}

// try sends a commit once. After a failure it reads the class's last commit, to
// learn whether this one was stored, nothing was, or another writer came first.
func (l *Log) try(ctx context.Context, commit core.Commit, headers nats.Header) error {
	message := store.EventFrame(l.store.Bus, l.class, commit, l.pending.Bytes())
	maps.Copy(message.Header, headers)
	streamSeq, err := l.out.Append(ctx, message, l.last.Fence)
	if err == nil {
		l.last = store.LastCommit{Commit: commit, StreamSeq: streamSeq, Fence: streamSeq}
		return nil
	}
	last, readErr := l.ReadLast(ctx)
	switch {
	case readErr != nil && last.StreamSeq == 0:
		return err
	case last.Seq == commit.Seq && last.Position == commit.Position && last.Writer == commit.Writer:
		l.last = last // it was stored, and only the ack was lost
		return nil
	case readErr == nil && last.Seq == l.last.Seq && last.Writer == l.last.Writer:
		l.last = last // no event was added, though the fence may have been moved
		return err
	default:
		return store.ErrFenced
	}
}
