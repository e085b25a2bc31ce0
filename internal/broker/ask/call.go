package ask

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"
	"github.com/nats-io/nuid"
	"github.com/vmihailenco/msgpack/v5"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core"
)

// eventBytes is the most that an event takes beside its id and its cell.
const eventBytes = 448

// Call is a request that a relay has taken on.
type Call struct {
	relay     *Relay
	format    codec.Format
	records   []codec.Record // as the caller sent them
	size      int            // the most that its reply can take
	messageID string
	firstRef  uint64
	// alone is the message of a call that has a faulty record. Any other call is
	// encoded anew, and may share a message.
	alone     []byte
	retryable bool
	isFresh   func() bool

	// The relay's lock guards the rest.
	stage stage
	// Another try may have been stored at any time since firstTry, even while this one is queued. If the bus may
	// have forgotten that, the log is searched before the call is written.
	firstTry time.Time
	searched time.Time // the bus's [bus.Bus.SteadySince] when the call was last sent to that search
	receipt  Receipt
	// onlyID says that some of its events were found before it was written. So an empty
	// array is written in its place, which shows whether the stream still has the rest.
	onlyID bool

	covered bool // no event can have been missed since receipt.After
	events  []codec.Event
	missing int
	err     error
	done    chan struct{}
}

type stage int

const (
	queued stage = iota
	sent
	ended
)

func newCall(r Request, maxPayload int) (*Call, error) {
	// This comes before the decoding, which would hold up the callers behind.
	if len(r.Payload) > maxPayload/2 {
		return nil, fmt.Errorf("%w: a call may have %d bytes; send fewer records", ErrTooLarge, maxPayload/2)
	}
	c := &Call{
		format: codec.FormatOf(r.Payload), records: codec.DecodeRequests(nil, r.Payload),
		retryable: r.ID != "", receipt: r.Receipt, isFresh: r.isFresh, done: make(chan struct{}),
	}
	if c.retryable {
		c.messageID, c.firstRef = r.key()
	} else {
		c.messageID, c.firstRef = nuid.Next(), 1+rand.Uint64N(1<<52)
	}
	for i := range c.records {
		c.size += eventBytes + textBytes(c.records[i].ID) + textBytes(c.records[i].Cell)
	}
	switch {
	case r.Receipt.Arrival != 0 && !c.retryable:
		return nil, fmt.Errorf("%w: a %s needs the %s that it was given for", ErrBadCall, receiptHeader, idHeader)
	case c.size > maxPayload:
		return nil, fmt.Errorf("%w: the reply to %d records might not fit in a message of %d bytes; send fewer",
			ErrTooLarge, len(c.records), maxPayload)
	case slices.ContainsFunc(c.records, isFaulty):
		c.alone = c.withFaults(r.Payload)
	}
	c.events, c.missing = make([]codec.Event, len(c.records)), len(c.records)
	c.size = max(c.size, len(r.Payload))
	return c, nil
}

// textBytes returns the most that an id or a cell takes in an event, in either format.
func textBytes(text string) int {
	quoted, _ := jsontext.AppendQuote(nil, text[:min(len(text), codec.MaxTextBytes)])
	return len(quoted)
}

// isFaulty reports whether a record would change if it were encoded anew. Such a
// record is stored as it came, so it has no ref of ours. It is sure to be rejected,
// and a rejection gives its record's position instead.
func isFaulty(r codec.Record) bool {
	return r.Reason != "" || !utf8.ValidString(r.ID) || !utf8.ValidString(r.Cell)
}

func (c *Call) tagged(i int) *codec.Request {
	r := c.records[i].Request
	r.Ref = c.firstRef + uint64(i)
	return &r
}

// withFaults returns the payload with our refs in its sound records.
func (c *Call) withFaults(payload []byte) []byte {
	records := codec.Split(payload)
	if len(records) != len(c.records) {
		return append([]byte{}, payload...) // it counts as one request
	}
	encode := (*codec.Request).MarshalMsgpack
	if c.format == codec.JSON {
		encode = (*codec.Request).MarshalJSON
	}
	for i := range records {
		if !isFaulty(c.records[i]) {
			records[i], _ = encode(c.tagged(i)) // it never fails
		}
	}
	if c.format == codec.JSON {
		return slices.Concat([]byte("["), bytes.Join(records, []byte(",")), []byte("]"))
	}
	var array bytes.Buffer
	_ = msgpack.NewEncoder(&array).EncodeArrayLen(len(records)) // a buffer takes anything
	return append(array.Bytes(), bytes.Join(records, nil)...)
}

// accept takes the event of record i, unless it is plainly another's.
func (c *Call) accept(i int, e codec.Event) {
	r := &c.records[i]
	if c.events[i].Kind != "" || (e.ID != "" && e.ID != r.ID) || (e.Cell != "" && e.Cell != r.Cell) {
		return
	}
	core.Detach(&e)
	e.Ref = r.Ref
	if e.Kind == codec.Rejected {
		e.Index = i
	}
	c.events[i] = e
	c.missing--
}

// Wait returns the call's events, in the order of its records. If ctx ends first,
// the error says how far the call has got, and the receipt is for the next try.
func (c *Call) Wait(ctx context.Context) ([]codec.Event, Receipt, error) {
	select {
	case <-c.done:
	case <-ctx.Done():
	}
	r := c.relay
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case c.stage == ended:
	case c.receipt.Arrival != 0:
		if c.covered && c.missing == len(c.records) {
			c.receipt.After = r.read // so that the next try need not read all this again
		}
		r.end(c, fmt.Errorf("%w: it is stored, as arrival %d", ErrUnanswered, c.receipt.Arrival))
	case c.stage == sent:
		r.end(c, fmt.Errorf("%w: the bus has not said whether it is stored", ErrUnanswered))
	default:
		r.end(c, ErrUnavailable)
	}
	if c.err != nil {
		return nil, c.receipt, c.err
	}
	return c.events, Receipt{}, nil
}
