package store

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/frame"
)

const (
	commitHeader = "Fragpack-Commit"
	// LossHeader marks the empty frame with which a class goes on after an accepted loss.
	LossHeader = "Fragpack-Loss"
)

// LastCommit is the commit in a class's newest frame of events. It is zero if the
// class has none.
type LastCommit struct {
	core.Commit
	StreamSeq uint64 // of that frame, in the assignments stream
	// Fence is the stream sequence that the next frame must follow. It is above
	// StreamSeq if foreign messages have come since.
	Fence uint64
	Time  int64 // when the frame was stored, if it was read from the bus
}

// Log is the assignments stream. Each of its messages is a frame of events, with a commit in its header.
type Log struct {
	*bus.Stream
	bus *bus.Bus
}

// OpenLog opens the assignments stream.
func OpenLog(ctx context.Context, b *bus.Bus) (*Log, error) {
	stream, err := b.Stream(ctx, bus.Assignments)
	if err == nil {
		err = checkRestored(stream.Opened())
	}
	if err != nil {
		return nil, err
	}
	return newLog(b, stream), nil
}

func newLog(b *bus.Bus, stream *bus.Stream) *Log {
	stream.Numbering = &bus.Numbering{
		First: func(m bus.Message) (uint64, bool) {
			events, _ := codec.DecodeEvents(nil, m.Data) // none, on an error
			if len(events) == 0 {
				return 0, false
			}
			return events[0].Seq, true
		},
		Last: func(m bus.Message) (uint64, bool) {
			commit, err := CommitOf(m)
			return commit.Seq, err == nil
		},
	}
	return &Log{stream, b}
}

// CommitOf reads the commit in the header of a frame of events.
func CommitOf(m bus.Message) (core.Commit, error) {
	commit, err := core.ParseCommit(m.Header.Get(commitHeader))
	if err != nil {
		return commit, fmt.Errorf("message %d on %s: %w", m.StreamSeq, m.Subject, err)
	}
	return commit, nil
}

// IsForeign reports whether a message on a subject of events is not a worker's frame.
func IsForeign(m bus.Message) bool {
	_, err := core.ParseCommit(m.Header.Get(commitHeader))
	return errors.Is(err, core.ErrForeign)
}

// LastCommit reads a class's last commit.
func (l *Log) LastCommit(ctx context.Context, c core.Class) (LastCommit, error) {
	m, fence, err := l.LastOwnHeader(ctx, l.bus.EventSubject(c), IsForeign)
	if err != nil || m.StreamSeq == 0 {
		return LastCommit{Fence: fence}, err
	}
	commit, err := CommitOf(m)
	return LastCommit{commit, m.StreamSeq, fence, m.Time}, err
}

// LastCommits reads the last commit of each of some classes.
func (l *Log) LastCommits(ctx context.Context, classes []core.Class) ([]LastCommit, error) {
	return bus.ForEachLarge(classes, func(c core.Class) (LastCommit, error) { return l.LastCommit(ctx, c) })
}

// CommitSince returns the first commit stored at t or later, which is zero if there is none.
func (l *Log) CommitSince(ctx context.Context, info *jetstream.StreamInfo, t time.Time) (core.Commit, error) {
	m, err := l.HeaderSince(ctx, info, t)
	commit, _ := CommitOf(m) // zero if the message is not a worker's
	return commit, err
}

// EventFrame returns a frame of events, to be stored with [bus.Publisher.Append].
func EventFrame(b *bus.Bus, c core.Class, commit core.Commit, events []byte) *nats.Msg {
	return bus.NewMessage(b.EventSubject(c), commitHeader, commit.Text(), events)
}

// WriteTick tries once to store a tick among the arrivals, and returns its stream sequence.
func WriteTick(ctx context.Context, b *bus.Bus, out *bus.Publisher, tick frame.Tick) (uint64, error) {
	result := out.Write(ctx, &nats.Msg{Subject: b.TickSubject(), Data: tick.Bytes()})[0]
	return result.StreamSeq, result.Err
}
