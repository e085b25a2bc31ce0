package client

import (
	"errors"
	"fmt"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/ask"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/cursor"
	"github.com/fragpack/fragpack/internal/core"
)

// The errors that callers may need to tell apart. Match them with [errors.Is].
var (
	// ErrNoDeployment means that no worker has ever started in the namespace.
	ErrNoDeployment = bus.ErrNoDeployment
	// ErrClosed means that the client, producer, consumer or view was closed.
	ErrClosed = errors.New("fragpack client: closed")

	// ErrRejected matches every [*RejectedError].
	ErrRejected = errors.New("the request was rejected")
	// ErrBlocked matches the rejection of an item for which its cell has no room.
	ErrBlocked error = &RejectedError{Reason: codec.Blocked, Detail: "the cell is full"}
	// ErrStale matches the rejection of a request that one with a higher ItemSeq has overtaken.
	ErrStale error = &RejectedError{Reason: codec.Stale, Detail: "a later request came first"}
	// ErrNotReleased means that a handover has given the user a new bin, but could not free the old one.
	ErrNotReleased = errors.New("the user is handed over, but not released in the old cell")
	// ErrUnanswered means that a call ended when its request was, or may have been, stored.
	ErrUnanswered = ask.ErrUnanswered
	// ErrAnswerLost comes beside ErrUnanswered when the bus has lost the request or its event.
	ErrAnswerLost = ask.ErrGone
	// ErrTooLarge means that a request does not fit in a call, and was not stored.
	ErrTooLarge = ask.ErrTooLarge
	// ErrFull means that the arrivals stream was still full when a call's context ended.
	ErrFull = ask.ErrFull
	// ErrOverloaded means that the workers still had too many callers when a call's context ended.
	ErrOverloaded = ask.ErrOverloaded

	// ErrGap matches every [*GapError].
	ErrGap = errors.New("events were removed before they were read")
	// ErrRewound means that the bus lost events that the consumer had already
	// yielded, as a power cut can. The consumer goes on with what was stored since,
	// whose Seq may repeat.
	ErrRewound = bus.ErrRewound
	// ErrUnreadable means that the events could not be read for some seconds, though the bus is
	// connected, as when their stream was removed. The consumer tries again at the next call.
	ErrUnreadable = bus.ErrUnreadable
	// ErrTakenOver means that another consumer has started under the same durable name.
	ErrTakenOver = cursor.ErrTakenOver
	// ErrNoState means that a class's live items could not be had for some seconds,
	// as when no worker serves it. The consumer tries again at the next call.
	ErrNoState = errors.New("the live items cannot be listed")
)

// RejectedError is how a call reports a rejected request.
type RejectedError struct {
	Reason codec.Reason
	Detail string
}

func (e *RejectedError) Error() string { return fmt.Sprintf("rejected as %s: %s", e.Reason, e.Detail) }

// Is matches [ErrRejected], and any RejectedError with the same Reason.
func (e *RejectedError) Is(target error) bool {
	other, ok := target.(*RejectedError)
	return target == ErrRejected || (ok && other.Reason == e.Reason)
}

// GapError says that retention removed events before the consumer read them, or
// that the bus lost some. The consumer goes on after them.
type GapError struct {
	Class    codec.Optional[int] // absent for the rejections that have no class
	From, To uint64              // the missed events' Seq, inclusive
	// Lost says that the class went on after an operator accepted a loss. It may have
	// forgotten events that were yielded, and not every Seq up to To was ever used.
	Lost bool
}

func (e *GapError) Error() string {
	class := core.ClassNumbered(e.Class)
	if e.Lost {
		return fmt.Sprintf("class %s has gone on after a loss, at event %d; read its live items again", class, e.To+1)
	}
	return fmt.Sprintf("retention has passed this consumer by: events %d to %d of class %s are gone", e.From, e.To, class)
}

// Is matches [ErrGap].
func (*GapError) Is(target error) bool { return target == ErrGap }

// passedOver is a gap of events that the consumer did not yield, though they may still be stored.
type passedOver struct {
	gap *GapError
	why string
}

func (e passedOver) Error() string {
	return fmt.Sprintf("events %d to %d of class %s are passed over: %s",
		e.gap.From, e.gap.To, core.ClassNumbered(e.gap.Class), e.why)
}

func (e passedOver) Unwrap() error { return e.gap }
