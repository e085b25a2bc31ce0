package files

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"math"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/files/disksort"
	"github.com/fragpack/fragpack/internal/files/playback"
)

const spoolBatchBytes = 256 << 10

// action is what happened to an item when a log was played with no budget.
type action uint8

const (
	arrives action = iota
	changes
	isRead // a reading that led to no update, since it was not sent or is infeasible
	leaves
	expires
)

// entry is a step of a log, as it is repeated under other rules.
type entry struct {
	action     action
	cell, id   string
	at         int64
	w, f       float64 // as requested
	trueF      float64 // as read, with no fade margin; 0 if the item cannot reach its SNR even alone
	oldW, oldF float64 // before a change
}

// entryOf returns the entry that repeats a step, if there is anything to repeat.
func entryOf(s *playback.Step) (e entry, ok bool) {
	e = entry{cell: s.Cell, id: s.ID, at: s.At, w: s.W, f: s.F, trueF: s.ReadF}
	switch {
	case s.Kind == codec.Assigned:
	case s.Kind == codec.Updated:
		e.action = changes
	case s.Why == playback.Expiry:
		e.action = expires
	case s.Kind == codec.Released:
		e.action = leaves
	case s.Why == playback.Unsent, s.Reason == codec.Infeasible && s.HasBin:
		e.action, e.w = isRead, s.ReadW
	default:
		return e, false
	}
	return e, true
}

// request returns what a station would send, unless the entry is only a reading. Under --mobile, a user who was
// blocked gets a bin at a later report.
func (e *entry) request(mobile bool) (r codec.Record) {
	r.Cell, r.ID, r.W, r.F = e.cell, e.id, e.w, e.f
	switch {
	case e.action == changes && mobile:
		r.Op = codec.Report
	case e.action == changes:
		r.Op = codec.Update
	case e.action >= leaves:
		r.Op = codec.Release
	}
	return r
}

func (e *entry) numbers() [5]*float64 { return [...]*float64{&e.w, &e.f, &e.trueF, &e.oldW, &e.oldF} }

// spool keeps entries in their order, to be read once for each contender. An empty payload ends a part.
type spool struct {
	disksort.Sorter
	batch    []byte
	payloads int64

	hasClock   bool // set by whoever fills it
	hasUpdates bool // a user may have more than one reading
}

// canBeJudged reports whether the log shows for how long users were under their SNR.
func (s *spool) canBeJudged() bool { return s.hasClock && s.hasUpdates }

var order = binary.LittleEndian

func (s *spool) add(e entry) {
	s.hasUpdates = s.hasUpdates || e.action == changes || e.action == isRead
	b := order.AppendUint64(append(s.batch, byte(e.action)), uint64(e.at))
	for _, x := range e.numbers() {
		b = order.AppendUint64(b, math.Float64bits(*x))
	}
	b = order.AppendUint16(order.AppendUint16(b, uint16(len(e.cell))), uint16(len(e.id)))
	if s.batch = append(append(b, e.cell...), e.id...); len(s.batch) >= spoolBatchBytes {
		s.closeBatch()
	}
}

// read fills in an entry from the start of a batch, which is also given as text, and returns its size.
func (e *entry) read(b []byte, text string) int {
	const fixed = 1 + 6*8 + 2*2
	e.action, e.at = action(b[0]), int64(order.Uint64(b[1:]))
	for i, x := range e.numbers() {
		*x = math.Float64frombits(order.Uint64(b[9+8*i:]))
	}
	cellEnd := fixed + int(order.Uint16(b[fixed-4:]))
	end := cellEnd + int(order.Uint16(b[fixed-2:]))
	e.cell, e.id = text[fixed:cellEnd], text[cellEnd:end]
	return end
}

func (s *spool) closeBatch() {
	if len(s.batch) > 0 {
		s.write(s.batch)
		s.batch = s.batch[:0]
	}
}

func (s *spool) write(payload []byte) {
	s.Add(disksort.Key{Major: s.payloads}, payload)
	s.payloads++
}

func (s *spool) endPart() {
	s.closeBatch()
	s.write(nil)
}

// replay may be called from several goroutines at once.
func (s *spool) replay(ctx context.Context, visit func(*entry), endPart func()) error {
	var e entry
	for in := s.Read(); ctx.Err() == nil; {
		switch _, payload, err := in.Next(); {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return err
		case len(payload) == 0:
			endPart()
		default:
			for at, text := 0, string(payload); at < len(text); visit(&e) {
				at += e.read(payload[at:], text[at:])
			}
		}
	}
	return ctx.Err()
}
