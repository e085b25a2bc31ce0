// Package frame holds the two binary formats that only workers write: the
// frames of requests on class subjects, and the chunks of snapshots.
package frame

import (
	"encoding/binary"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core"
)

// A class frame is its magic, its version, its Span, and then records. A
// record is a byte of flags and the fields that they announce.
const (
	classMagic       = 0xfc
	classVersion     = 1
	classPrefixBytes = 2 + 2*positionBytes
)

const (
	newArrival = 1 << iota // else that of the record before
	newCell                // likewise
	hasRef
	isRelease
	isRejected
)

// Span places a frame among its class's requests. The frames of a class form a
// chain, which shows a packer both repeats and gaps.
type Span struct {
	Prev core.Position // of the class's request just before the frame; zero if none
	Last core.Position
}

// Builder gathers the requests of one class into a frame.
type Builder struct {
	span Span
	buf  []byte
	cell string
}

// Reset starts a frame that follows the request at prev.
func (b *Builder) Reset(prev core.Position) {
	*b = Builder{span: Span{Prev: prev}, buf: append(b.buf[:0], make([]byte, classPrefixBytes)...)}
}

// Size returns the frame's length so far.
func (b *Builder) Size() int { return len(b.buf) }

// Add appends a classified or rejected record.
func (b *Builder) Add(at core.Position, r *codec.Record) {
	start := len(b.buf)
	buf, flags := append(b.buf, 0), byte(0)
	if last := b.span.Last; at.Arrival != last.Arrival || at.Stamp != last.Stamp {
		flags |= newArrival
		buf = binary.AppendUvarint(binary.AppendUvarint(buf, uint64(at.Stamp-last.Stamp)), at.Arrival-last.Arrival)
	}
	buf = appendText(binary.AppendUvarint(buf, uint64(at.Index)), r.ID)
	if r.Cell != b.cell {
		flags |= newCell
		buf, b.cell = appendText(buf, r.Cell), r.Cell
	}
	if r.Ref != 0 {
		flags |= hasRef
		buf = order.AppendUint64(buf, r.Ref)
	}
	switch {
	case r.Reason != "":
		flags |= isRejected
		buf = appendText(appendText(buf, string(r.Reason)), r.Detail)
	case r.Op == codec.Release:
		flags |= isRelease
	default:
		buf = appendFloats(buf, r.W, r.F)
	}
	buf[start] = flags
	b.buf, b.span.Last = buf, at
}

// Bytes returns the frame, which is valid until the next Reset.
func (b *Builder) Bytes() []byte {
	appendPosition(appendPosition(append(b.buf[:0], classMagic, classVersion), b.span.Prev), b.span.Last)
	return b.buf
}

// SpanOf reads the span of a class frame, and none of its requests.
func SpanOf(data []byte) (Span, error) {
	if len(data) < classPrefixBytes || data[0] != classMagic {
		return Span{}, core.ErrForeign
	}
	if data[1] != classVersion {
		return Span{}, core.ErrVersion
	}
	c := cursor{data: string(data[2:classPrefixBytes])}
	return Span{c.position(), c.position()}, nil
}

// Request is one record of a class frame.
type Request struct {
	At core.Position
	codec.Record
}

// Decoder reads the requests of a frame that [SpanOf] has accepted, a few at a time.
type Decoder struct {
	cursor
	at   core.Position
	cell string
}

// NewDecoder returns a decoder at a frame's first request.
func NewDecoder(data []byte) Decoder {
	return Decoder{cursor: cursor{data: string(data[classPrefixBytes:])}}
}

// Next fills buf and returns the part of it that it filled, which is empty at the end.
func (d *Decoder) Next(buf []Request) ([]Request, error) {
	n := 0
	for ; n < len(buf) && d.data != ""; n++ {
		d.decode(&buf[n])
	}
	return buf[:n], d.err()
}

func (d *Decoder) decode(r *Request) {
	flags := d.byte()
	if flags&newArrival != 0 {
		d.at.Stamp += int64(d.varint())
		d.at.Arrival += d.varint()
	}
	d.at.Index = uint32(d.varint())
	r.At, r.ID, r.Ref, r.Op, r.Reason = d.at, d.text(), 0, codec.Assign, ""
	if flags&newCell != 0 {
		d.cell = d.text()
	}
	r.Cell = d.cell
	if flags&hasRef != 0 {
		r.Ref = d.uint64()
	}
	switch {
	case flags&isRejected != 0:
		r.Reason, r.Detail = codec.Reason(d.text()), d.text()
	case flags&isRelease != 0:
		r.Op = codec.Release
	default:
		r.W, r.F = d.float(), d.float()
	}
}
