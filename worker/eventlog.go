package worker

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
)

// eventLog writes a class's events. Its subject is the output, the write-ahead
// log and the fence at once: each commit names the frame that it must follow.
type eventLog struct {
	last bus.LastCommit // the newest commit that is known to be stored
	// eventStreamSeq locates the newest frame that holds an event. It is below
	// last.StreamSeq if an empty frame has followed.
	eventStreamSeq uint64

	packer     *packer
	out        *bus.Publisher
	writer     string
	frameBytes int
	pending    *codec.Encoder
	tally      tally
	gauges     classGauges
}

func (l *eventLog) open(p *packer) {
	l.packer, l.out, l.writer, l.frameBytes = p, p.store.NewPublisher(), newToken(), p.store.FrameBytes()
	l.pending = codec.NewEncoder(codec.Format(p.store.Settings.Rules.EventFormat))
	l.gauges = p.epoch.metrics.class(p.class)
	l.gauges.set(p.state.Packer.Stats())
	p.deadline.Store(p.state.Packer.NextDeadline())
}

func (l *eventLog) close() {
	l.packer.deadline.Store(0)
	l.out.Close()
	l.packer.epoch.metrics.forget(l.packer.class)
}

// add queues the event that the class has just decided.
func (l *eventLog) add(ctx context.Context, e *codec.Event) error {
	l.pending.AddEvent(e)
	l.tally.add(e)
	if l.pending.Size() < l.frameBytes {
		return nil
	}
	return l.commit(ctx)
}

// commit returns nil once the pending events are stored, exactly once.
func (l *eventLog) commit(ctx context.Context) error {
	// A tick that expired nothing is committed too, or its frame could never be trimmed.
	if l.pending.Len() == 0 && l.packer.state.Position == l.last.Position {
		return nil
	}
	p, began := l.packer, time.Now()
	// These requests follow the log with no gap, so the log is the way on.
	if err := p.forgetUseless(ctx); err != nil {
		return err
	}
	stats := p.state.Packer.Stats()
	if err := l.store(ctx, l.nextCommit(stats), nil); err != nil {
		return err
	}
	if l.pending.Len() > 0 {
		l.eventStreamSeq = l.last.StreamSeq
	}
	p.deadline.Store(p.state.Packer.NextDeadline())
	p.requests.Add(uint64(l.pending.Len() - l.tally.expired))
	p.epoch.metrics.commitSeconds.Observe(time.Since(began).Seconds())
	l.tally.publish(p)
	l.gauges.set(stats)
	l.pending.Reset()
	return nil
}

func (l *eventLog) nextCommit(stats fit.Stats) core.Commit {
	state := l.packer.state
	return core.Commit{
		Seq: state.Seq, Expired: state.Expired, Skipped: l.last.Skipped, Position: state.Position,
		Items: stats.Items, Bins: stats.Bins, Fill: stats.Fill, Writer: l.writer,
	}
}

// errLogFull ends an attempt, because a packer that waits in a commit cannot take
// the snapshots that would let the log be trimmed.
var errLogFull = errors.New("the assignments stream or the account is full; this class waits for trimming")

// store writes the pending events with a commit, and with any further headers.
func (l *eventLog) store(ctx context.Context, commit core.Commit, headers nats.Header) error {
	const fullTimeout = time.Second // trimming may be about to make room
	began := time.Now()
	return l.packer.retry(ctx, func() error {
		err := l.write(ctx, commit, headers)
		if bus.IsFull(err) && time.Since(began) > fullTimeout {
			return fmt.Errorf("%w: %w", errLogFull, err)
		}
		return err
	})
}

// write tries a commit once. After a failure it reads the class's last commit, to
// learn whether this one was stored, nothing was, or another writer came first.
func (l *eventLog) write(ctx context.Context, commit core.Commit, headers nats.Header) error {
	s, class := l.packer.store, l.packer.class
	frame := s.EventFrame(class, commit, l.pending.Bytes())
	maps.Copy(frame.Header, headers)
	streamSeq, err := l.out.Append(ctx, frame, l.last.Fence)
	if err == nil {
		l.last = bus.LastCommit{Commit: commit, StreamSeq: streamSeq, Fence: streamSeq}
		return nil
	}
	last, readErr := s.Assignments.LastCommit(ctx, class)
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
