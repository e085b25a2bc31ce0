package bus

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/fragpack/fragpack/internal/core"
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

// Commit reads the commit in the header of a frame of events.
func (m Message) Commit() (core.Commit, error) {
	commit, err := core.ParseCommit(m.Header.Get(commitHeader))
	if err != nil {
		return commit, fmt.Errorf("message %d on %s: %w", m.StreamSeq, m.Subject, err)
	}
	return commit, nil
}

// IsForeign reports whether a message on a subject of events is not a worker's frame.
func (m Message) IsForeign() bool {
	_, err := core.ParseCommit(m.Header.Get(commitHeader))
	return errors.Is(err, core.ErrForeign)
}

// LastCommit reads a class's last commit from the assignments stream.
func (s *Stream) LastCommit(ctx context.Context, c core.Class) (LastCommit, error) {
	m, fence, err := s.lastOwn(ctx, s.bus.EventSubject(c), false, Message.IsForeign)
	if err != nil || m.StreamSeq == 0 {
		return LastCommit{Fence: fence}, err
	}
	commit, err := m.Commit()
	return LastCommit{commit, m.StreamSeq, fence, m.Time}, err
}

// LastCommits reads the last commit of each of some classes.
func (s *Stream) LastCommits(ctx context.Context, classes []core.Class) ([]LastCommit, error) {
	return ForEachLarge(classes, func(c core.Class) (LastCommit, error) { return s.LastCommit(ctx, c) })
}

// EventFrame returns a frame of events, to be stored with [Publisher.Append].
func (b *Bus) EventFrame(c core.Class, commit core.Commit, events []byte) *nats.Msg {
	return NewMessage(b.EventSubject(c), commitHeader, commit.Text(), events)
}

// IsRefused reports whether a write failed because it expected the wrong last
// sequence. In a cluster that includes a rival write that is still in flight.
func IsRefused(err error) bool {
	return HasCode(err, jetstream.JSErrCodeStreamWrongLastSequence, jetstream.JSErrCodeStreamWrongLastSequenceConstant)
}

// IsFull reports whether a write was refused for lack of space, in the stream or the account.
func IsFull(err error) bool {
	const accountFull, serverFull, storeFailed = 10002, 10023, 10077
	return HasCode(err, accountFull, serverFull) || (HasCode(err, storeFailed) && strings.Contains(err.Error(), "maximum"))
}
