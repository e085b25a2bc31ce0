package worker

import (
	"context"
	"time"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
)

// eventLog writes a class's events. Its subject is the output, the write-ahead
// log and the fence at once: each commit names the frame that it must follow.
type eventLog struct {
	head bus.Head // the last frame that is known to be stored
	// eventFrame is the last frame with an event in it. The head may be a later, empty one.
	eventFrame uint64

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
	l.gauges = p.shift.metrics.class(p.class)
	l.gauges.set(p.state.Packer.Stats())
}

func (l *eventLog) close() {
	l.out.Close()
	l.packer.shift.metrics.forget(l.packer.class)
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
	if l.pending.Len() == 0 {
		return nil
	}
	p, began := l.packer, time.Now()
	stats := p.state.Packer.Stats()
	commit := core.Commit{Seq: p.state.Seq, Position: p.state.Position, Items: stats.Items, Bins: stats.Bins, Fill: stats.Fill, Writer: l.writer}
	if err := p.retry(ctx, func() error { return l.write(ctx, commit) }); err != nil {
		return err
	}
	p.requests.Add(uint64(l.pending.Len()))
	p.shift.metrics.commitSeconds.Observe(time.Since(began).Seconds())
	l.tally.publish(p.shift.Worker, p.class)
	l.gauges.set(stats)
	l.pending.Reset()
	return nil
}

// write tries a commit once. After any failure the log itself says what happened.
func (l *eventLog) write(ctx context.Context, commit core.Commit) error {
	s, class := l.packer.store, l.packer.class
	frame, err := l.out.Append(ctx, s.EventFrame(class, commit, l.pending.Bytes()), l.head.Frame)
	if err == nil {
		l.head, l.eventFrame = bus.Head{Commit: commit, Frame: frame}, frame
		return nil
	}
	head, readErr := s.Assignments.Head(ctx, class)
	switch {
	case readErr != nil && head.Frame == 0:
		return err
	case head.Seq == commit.Seq && head.Writer == commit.Writer:
		l.head, l.eventFrame = head, head.Frame // it landed, and only the ack was lost
		return nil
	case readErr == nil && head.Seq == l.head.Seq && head.Writer == l.head.Writer:
		l.head = head // no event was added, though the fence may have been moved
		return err
	default:
		return store.ErrFenced
	}
}
