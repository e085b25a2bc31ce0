// Package ask gives a caller the events of its own requests, and no others.
//
// A [Relay] stores each call as an arrival, with refs of its own, and waits for the events
// that have those refs. It usually gets them from the owners of the call's classes. It reads
// the log for a call that is tried again late, or whose owner has changed or takes no
// queries. Either way an answer is always committed. Each worker runs a relay
// behind the subject pack.ask, and [Send] is the caller's side of that.
package ask

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
)

// The headers of a call, and of a reply that has none of its events yet.
const (
	idHeader      = jetstream.MsgIDHeader
	receiptHeader = "Fragpack-Receipt"
	retryHeader   = "Fragpack-Retry"
	timeoutHeader = "Fragpack-Timeout"
	ageHeader     = "Fragpack-Age"
)

// AnswerTimeout is how long a worker waits for a call's events. It is longer than
// a failover, and shorter than the 5 s for which the nats command waits.
const AnswerTimeout = 4 * time.Second

// DedupWindow is how long the arrivals stream keeps a call with an ID, and so knows that ID
// after a restart. A caller must stop trying well before.
const DedupWindow = store.DuplicateWindow

// oldestDuplicate is the longest that the arrivals stream remembers a call.
const oldestDuplicate = 2 * time.Minute

const messageIDPrefix = "ask-"

// MayBeTriedAgain reports whether an arrival is a call with an ID.
func MayBeTriedAgain(arrival bus.Message) bool {
	return strings.HasPrefix(arrival.Header.Get(idHeader), messageIDPrefix)
}

// Request is one try of a call.
type Request struct {
	Payload []byte
	// ID, unless empty, makes it safe to try again: the same ID and payload are
	// stored once within the stream's duplicate window.
	ID string
	// Receipt is from an earlier try. With one, the payload is never stored again.
	Receipt Receipt
	// FirstTry, unless zero, is when an earlier try was sent that may have been stored.
	FirstTry time.Time
	// Age is how long the call has waited for its answer, also before any try could be sent.
	Age time.Duration

	// Only a worker's service sets these.
	address string // for the reply
	noReply bool   // it has no address
	timeout time.Duration
	// isFresh, unless nil, must still hold when the call is written.
	isFresh func() bool
}

// key names a call that has an ID. The payload is part of it, so an ID that is
// reused by mistake neither loses a request nor fetches another's answer.
func (r Request) key() (messageID string, firstRef uint64) {
	sum := sha256.Sum256(append(append([]byte(r.ID), 0), r.Payload...))
	// Refs stay below 2^53, so that JavaScript reads them whole.
	return messageIDPrefix + hex.EncodeToString(sum[:12]), 1 + binary.BigEndian.Uint64(sum[12:])>>12
}

// FirstRef returns the ref that the log gives the first request of a call with an ID.
func (r Request) FirstRef() uint64 {
	_, ref := r.key()
	return ref
}

// Receipt says that a call is stored, and where its events can be.
type Receipt struct {
	Arrival uint64     // 0 if there is no receipt
	After   bus.Offset // in the log, before any of them
	Located bool       // whether After is known
}

func (r Receipt) String() string {
	if !r.Located {
		return fmt.Sprint(r.Arrival)
	}
	return fmt.Sprint(r.Arrival, r.After.StreamSeq, r.After.Time)
}

func parseReceipt(text string) (r Receipt, err error) {
	read, _ := fmt.Sscan(text, &r.Arrival, &r.After.StreamSeq, &r.After.Time)
	r.Located = read == 3
	if text != "" && (r.Arrival == 0 || r.String() != text) {
		return Receipt{}, fmt.Errorf("%w: send the %s header back as it came", ErrBadCall, receiptHeader)
	}
	return r, nil
}

// formatRetry gives the time of a call's first try and of this one, in Unix milliseconds.
func formatRetry(firstTry time.Time) string {
	return fmt.Sprint(firstTry.UnixMilli(), firstTry.UnixMilli()+time.Since(firstTry).Milliseconds())
}

// parseRetry returns a moment by this clock that is no later than the first try. The try's
// age shows that if it came quickly, and the caller's own time does if the clocks agree.
func parseRetry(text string) (firstTry time.Time, err error) {
	if text == "" {
		return time.Time{}, nil
	}
	var first, this int64
	if _, err := fmt.Sscan(text, &first, &this); err != nil || first < 0 || this < 0 {
		return time.Time{}, fmt.Errorf("%w: the %s header takes two times, in Unix milliseconds", ErrBadCall, retryHeader)
	}
	now := time.Now()
	age := min(max(this-first, now.UnixMilli()-first, 0), oldestDuplicate.Milliseconds())
	return now.Add(-time.Duration(age) * time.Millisecond), nil
}

// parseMillis reads a header that holds a time. It returns absent if there is none, and never more than most.
func parseMillis(header nats.Header, name string, absent, most time.Duration) (time.Duration, error) {
	text := header.Get(name)
	if text == "" {
		return absent, nil
	}
	ms, err := strconv.ParseUint(text, 10, 64)
	if err != nil || ms == 0 {
		return 0, fmt.Errorf("%w: the %s header takes a whole number of milliseconds, above 0", ErrBadCall, name)
	}
	return time.Duration(min(ms, uint64(most.Milliseconds()))) * time.Millisecond, nil
}

// The ways in which a call fails. After the last two it may be stored.
var (
	ErrBadCall     = errors.New("the call is not valid, and nothing was stored")
	ErrTooLarge    = errors.New("the call is too large, and nothing was stored")
	ErrOverloaded  = errors.New("the worker is full, and this sender has its share; nothing was stored")
	ErrUnavailable = errors.New("the bus is unavailable, and this try stored nothing")
	ErrFull        = errors.New("the arrivals stream is full, and nothing was stored")
	ErrUnanswered  = errors.New("the request is not answered yet")
	ErrGone        = errors.New("the request was stored, but the bus has lost it or its answer")
)

// codes are the service error codes of those failures.
var codes = map[string]error{
	"400": ErrBadCall, "413": ErrTooLarge, "429": ErrOverloaded, "503": ErrUnavailable, "507": ErrFull,
	"504": ErrUnanswered, "410": ErrGone,
}

func codeOf(err error) string {
	for code, known := range codes {
		if errors.Is(err, known) {
			return code
		}
	}
	return "500"
}
