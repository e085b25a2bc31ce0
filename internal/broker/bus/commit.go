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

const commitHeader = "Fragpack-Commit"

// LastCommit is the commit in a class's newest frame of events. It is zero if the
// class has none.
type LastCommit struct {
	core.Commit
	StreamSeq uint64 // of that frame, in the assignments stream
}

// Commit reads the commit in the header of a frame of events.
func (m Message) Commit() (core.Commit, error) {
	commit, err := core.ParseCommit(m.Header.Get(commitHeader))
	if err != nil {
		return commit, fmt.Errorf("message %d on %s: %w", m.StreamSeq, m.Subject, err)
	}
	return commit, nil
}

// LastCommit reads a class's last commit from the assignments stream.
func (s *Stream) LastCommit(ctx context.Context, c core.Class) (LastCommit, error) {
	m, err := s.get(ctx, query{Last: s.bus.EventSubject(c)}, false)
	if err != nil || m.StreamSeq == 0 {
		return LastCommit{}, err
	}
	commit, err := m.Commit()
	return LastCommit{commit, m.StreamSeq}, err
}

// EventFrame returns a frame of events, to be stored with [Publisher.Append].
func (b *Bus) EventFrame(c core.Class, commit core.Commit, events []byte) *nats.Msg {
	return NewMessage(b.EventSubject(c), commitHeader, commit.Text(), events)
}

// IsRefused reports whether a write failed because it expected the wrong last
// sequence. In a cluster that includes a rival write that is still in flight.
func IsRefused(err error) bool {
	api, ok := errors.AsType[*jetstream.APIError](err)
	return ok && (api.ErrorCode == jetstream.JSErrCodeStreamWrongLastSequence ||
		api.ErrorCode == jetstream.JSErrCodeStreamWrongLastSequenceConstant)
}

// IsFull reports whether a write was refused for lack of space, in the stream or the account.
func IsFull(err error) bool {
	const accountFull, serverFull, storeFailed = 10002, 10023, 10077
	api, ok := errors.AsType[*jetstream.APIError](err)
	return ok && (api.ErrorCode == accountFull || api.ErrorCode == serverFull ||
		(api.ErrorCode == storeFailed && strings.Contains(api.Description, "maximum")))
}
