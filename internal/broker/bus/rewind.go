package bus

import (
	"context"
	"errors"
	"fmt"

	"github.com/nats-io/nats.go/jetstream"
)

// A power cut takes a stream's newest messages, in one of two ways. If the server's index is lost
// too, their sequences are given out again. If the index survives, they leave a hole. Trimming
// also leaves holes, but it only ever removes the oldest messages of a subject.

// ErrRewound means that a stream has lost messages that were once read from it.
var ErrRewound = errors.New("the stream has lost its newest messages")

// Numbering reads the numbers of the records in a message, for a stream whose subjects each count their
// records and always keep their last message. A number that comes twice there shows a loss.
type Numbering struct {
	First func(Message) (uint64, bool)
	Last  func(Message) (uint64, bool) // from the header alone
}

// Check returns ErrRewound unless the message at the offset is still there or was trimmed.
func (s *Stream) Check(ctx context.Context, offset Offset) error {
	if offset.Time == 0 {
		return nil
	}
	info, err := s.Info(ctx, "")
	if err != nil {
		return err
	}
	stored, err := s.OffsetAt(ctx, info, offset.StreamSeq)
	lost := stored.Time != offset.Time
	if err == nil && stored.StreamSeq == 0 && offset.StreamSeq <= info.State.LastSeq {
		lost, err = s.isLostInHole(ctx, info, offset)
	}
	if err != nil || !lost {
		return err
	}
	if err := CheckLeader(info); err != nil {
		return err
	}
	return fmt.Errorf("%s, at sequence %d: %w", s, offset.StreamSeq, ErrRewound)
}

// isLostInHole reports whether a message that is missing cannot have been trimmed.
func (s *Stream) isLostInHole(ctx context.Context, info *jetstream.StreamInfo, missing Offset) (bool, error) {
	atFront := missing.StreamSeq < info.State.FirstSeq
	switch {
	case s.role == Arrivals: // it is trimmed only from the front
		return !atFront, nil
	case missing.Subject == "", atFront && s.Numbering == nil:
		return false, nil
	}
	oldest, err := s.Next(ctx, missing.Subject, 1)
	if err != nil || s.Numbering == nil {
		return oldest.StreamSeq != 0 && oldest.StreamSeq < missing.StreamSeq, err
	}
	first, ok := s.Numbering.First(oldest)
	return oldest.StreamSeq < missing.StreamSeq || (ok && first <= missing.Record), nil
}
