// Package frame holds the formats that only workers write: the frames of requests
// on class subjects, the chunks of snapshots, and ticks.
package frame

import (
	"cmp"
	"encoding/binary"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core"
)

// A class frame is its magic, its version, its Span, and then records. A
// record is a byte of flags and the fields that they announce. A frame is of
// version 1 unless a record needs version 2, so the earlier release reads it.
const (
	classMagic       = 0xfc
	classVersion     = 2
	classPrefixBytes = 2 + 2*positionBytes
)

const (
	newArrival = 1 << iota // else that of the record before
	newCell                // likewise
	hasRef
	isRelease
	isRejected
	isUpdate
	hasMaxBins
	isTick

	sinceVersion2 = isUpdate | hasMaxBins | isTick
)

// Span places a frame among its class's requests. The frames of a class form a
// chain, which shows a packer both repeats and gaps.
type Span struct {
	Prev core.Position // of the class's request just before the frame; zero if none
	Last core.Position
}

// Builder gathers the requests of one class into a frame.
type Builder struct {
	span  Span
	buf   []byte
	cell  string
	flags byte // of all the records together

	// Where the last Cut ended, and what a decoder would remember there.
	cut     int
	cutAt   core.Position
	cutCell string
}

// Reset starts a frame that follows the request at prev.
func (b *Builder) Reset(prev core.Position) {
	*b = Builder{span: Span{Prev: prev}, buf: append(b.buf[:0], make([]byte, classPrefixBytes)...), cut: classPrefixBytes}
}

// Size returns the frame's length so far.
func (b *Builder) Size() int { return len(b.buf) }

// Add appends a classified or rejected record.
func (b *Builder) Add(at core.Position, r *codec.Record) {
	start := len(b.buf)
	buf, flags := b.begin(at)
	buf = appendText(buf, r.ID)
	if r.Cell != b.cell {
		flags |= newCell
		buf, b.cell = appendText(buf, r.Cell), r.Cell
	}
	if r.Ref != 0 {
		flags |= hasRef
		buf = order.AppendUint64(buf, r.Ref)
	}
	if r.MaxBins.Set {
		flags |= hasMaxBins
		buf = binary.AppendUvarint(buf, uint64(r.MaxBins.Value))
	}
	switch {
	case r.Reason != "":
		flags |= isRejected
		buf = appendText(appendText(buf, string(r.Reason)), r.Detail)
	case r.Op == codec.Release:
		flags |= isRelease
	case r.Op == codec.Update:
		flags |= isUpdate
		fallthrough
	default:
		buf = appendFloats(buf, r.W, r.F)
	}
	buf[start] = flags
	b.buf, b.flags = buf, b.flags|flags
}

// AddTick appends a record that is only a position.
func (b *Builder) AddTick(at core.Position) {
	start := len(b.buf)
	buf, flags := b.begin(at)
	buf[start] = flags | isTick
	b.buf, b.flags = buf, b.flags|isTick
}

// begin appends room for a record's flags, and its position.
func (b *Builder) begin(at core.Position) (buf []byte, flags byte) {
	buf = append(b.buf, 0)
	if last := b.span.Last; at.Arrival != last.Arrival || at.Stamp != last.Stamp {
		flags |= newArrival
		buf = binary.AppendUvarint(binary.AppendUvarint(buf, uint64(at.Stamp-last.Stamp)), at.Arrival-last.Arrival)
	}
	b.span.Last = at
	return binary.AppendUvarint(buf, uint64(at.Index)), flags
}

// Bytes returns the frame, which is valid until the next Reset.
func (b *Builder) Bytes() []byte {
	version := byte(1)
	if b.flags&sinceVersion2 != 0 {
		version = classVersion
	}
	appendPosition(appendPosition(append(b.buf[:0], classMagic, version), b.span.Prev), b.span.Last)
	return b.buf
}

// Part is a stretch of a frame's requests, which can be read before the frame is complete.
type Part struct {
	Span
	Decoder
}

// Cut returns the requests that were added since the last Cut or Reset. They stay in the frame.
func (b *Builder) Cut() Part {
	part := Part{
		Span{cmp.Or(b.cutAt, b.span.Prev), b.span.Last},
		Decoder{cursor{data: string(b.buf[b.cut:])}, b.cutAt, b.cutCell},
	}
	b.cut, b.cutAt, b.cutCell = len(b.buf), b.span.Last, b.cell
	return part
}

// SpanOf reads the span of a class frame, and none of its requests.
func SpanOf(data []byte) (Span, error) {
	if len(data) < classPrefixBytes || data[0] != classMagic || data[1] == 0 {
		return Span{}, core.ErrForeign
	}
	if data[1] > classVersion {
		return Span{}, core.ErrVersion
	}
	c := cursor{data: string(data[2:classPrefixBytes])}
	return Span{c.position(), c.position()}, nil
}

// Request is one record of a class frame.
type Request struct {
	At   core.Position
	Tick bool // it only tells the time, and Record is empty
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

// Size returns how many bytes are left to read.
func (d *Decoder) Size() int { return len(d.data) }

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
	if flags&isTick != 0 {
		*r = Request{At: d.at, Tick: true}
		return
	}
	r.At, r.Tick, r.ID = d.at, false, d.text()
	r.Ref, r.Op, r.Reason, r.MaxBins = 0, codec.Assign, "", codec.Optional[int]{}
	if flags&newCell != 0 {
		d.cell = d.text()
	}
	r.Cell = d.cell
	if flags&hasRef != 0 {
		r.Ref = d.uint64()
	}
	if flags&hasMaxBins != 0 {
		r.MaxBins = codec.Some(int(d.varint()))
	}
	switch {
	case flags&isRejected != 0:
		r.Reason, r.Detail = codec.Reason(d.text()), d.text()
	case flags&isRelease != 0:
		r.Op = codec.Release
	case flags&isUpdate != 0:
		r.Op = codec.Update
		fallthrough
	default:
		r.W, r.F = d.float(), d.float()
	}
}
