package ask

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"time"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"
	"github.com/nats-io/nuid"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/answer"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
)

// eventBytes is the most that an event takes beside its id and its cell.
const eventBytes = 448

// call is one payload that a relay has taken on.
type call struct {
	format    codec.Format
	records   []codec.Record // as the caller sent them
	size      int            // the most that its payload or its reply can take
	messageID string
	firstRef  uint64
	retryable bool // it has an ID
	// verbatim is the message of a call that has a faulty record. Any other call is
	// encoded anew, and may share a message.
	verbatim []byte
	queries  []answer.Query // one for each class, with the indexes that its records have in the call
	isFresh  func() bool

	// The relay's lock guards the rest.
	state           state
	entered         time.Time
	tries           []*Try    // that wait for it
	unverifiedSince time.Time // another try may have been stored at any time since
	receipt         Receipt
	openQueries     int
	events          []codec.Event
	missing         int
}

func newCall(r Request, maxPayload int, classifiers []*codec.Classifier) (*call, error) {
	c := &call{
		format: codec.FormatOf(r.Payload), records: codec.DecodeRequests(nil, r.Payload),
		retryable: r.ID != "", isFresh: r.isFresh,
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
		c.verbatim = c.withFaults(r.Payload)
	}
	c.events, c.missing = make([]codec.Event, len(c.records)), len(c.records)
	c.size, c.queries = max(c.size, len(r.Payload)), queriesOf(c.records, classifiers)
	return c, nil
}

// queriesOf returns a query for each class that any of the classifiers gives to some record. The
// call will wait only for the first classifier's classes. Their queries have an ID of 1, and the others 0.
func queriesOf(records []codec.Record, classifiers []*codec.Classifier) (queries []answer.Query) {
	byClass := map[core.Class]int{}
	for i := range uint32(len(records)) {
		for rank, classifier := range classifiers {
			record := records[i] // a classifier changes it
			class := engine.Route(classifier, &record)
			if _, seen := byClass[class]; !seen {
				byClass[class], queries = len(queries), append(queries, answer.Query{Class: class, First: i})
			}
			q := &queries[byClass[class]]
			q.Last = i
			if rank == 0 {
				q.ID = 1
			}
		}
	}
	return queries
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

func (c *call) tagged(i int) *codec.Request {
	r := c.records[i].Request
	r.Ref = c.firstRef + uint64(i)
	return &r
}

// withFaults returns the payload with our refs in its sound records.
func (c *call) withFaults(payload []byte) []byte {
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
	return core.AppendArray(nil, c.format, records)
}

// accept takes the event of record i, unless it is plainly another's.
func (c *call) accept(i int, e codec.Event) {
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

// skipTo says that the log has been read for the call up to an offset, so the next try need not read
// that again. It must if some of the events were there.
func (c *call) skipTo(read bus.Offset) {
	if c.missing == len(c.records) && c.receipt.After.StreamSeq < read.StreamSeq {
		c.receipt.After = read
	}
}
