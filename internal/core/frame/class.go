// Package frame holds the formats that only workers write: the frames of requests
// on class subjects, the chunks of snapshots, and ticks.
package frame

import (
	"cmp"
	"encoding/binary"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core"
)

// Ids and refs are stored whole. Storing each as a difference from the last saves only 2% of the CPU time,
// or 6% with three replicas.

// A class frame is its magic, its version, its Span, and then records. A
// record is a byte of flags and the fields that they announce. A frame is of
// version 1 unless a record needs version 2, so the earlier release reads it.
//
// A frame that has effective rules is of version 3. They follow its Span as text, and each of
// its requests has a second byte of flags after its position. Under drop-louder it is of
// version 4, in which an update that is infeasible keeps its weight.
const (
	classMagic       = 0xfc
	classVersion     = core.FormatDrops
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

// The second byte of flags.
const (
	hasItemSeq = 1 << iota
	isReport
	hasNoSize
	hasWeight
)

// Span places a frame among its class's requests. The frames of a class form a
// chain, which shows a packer both repeats and gaps.
type Span struct {
	Prev core.Position // of the class's request just before the frame; zero if none
	Last core.Position
}

// Builder gathers the requests of one class into a frame.
type Builder struct {
	span      Span
	buf       []byte
	cell      string
	flags     byte // of all the records together
	effective core.EffectiveRules
	hasRules  bool

	// Where the last Cut ended, and what a decoder would remember there.
	cut     int
	cutAt   core.Position
	cutCell string
}

// Reset starts a frame that follows the request at prev, and whose requests have the given effective rules.
func (b *Builder) Reset(prev core.Position, effective core.EffectiveRules) {
	buf, hasRules := append(b.buf[:0], make([]byte, classPrefixBytes)...), effective != core.EffectiveRules{}
	if hasRules {
		text, _ := effective.AppendText(make([]byte, 0, 128)) // it never fails
		buf = appendText(buf, text)
	}
	*b = Builder{span: Span{Prev: prev}, buf: buf, cut: len(buf), effective: effective, hasRules: hasRules}
}

// Size returns the frame's length so far.
func (b *Builder) Size() int { return len(b.buf) }

// Add appends a classified or rejected record.
func (b *Builder) Add(at core.Position, r *codec.Record) {
	start := len(b.buf)
	buf, flags := b.begin(at)
	keepsWeight := b.effective.DropLouder && r.Reason == codec.Infeasible && (r.Op == codec.Update || r.Op == codec.Report)
	if b.hasRules {
		buf = appendMobile(buf, r, keepsWeight)
	}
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
		if keepsWeight {
			buf = appendFloats(buf, r.W, r.F)
		}
	case r.Op == codec.Release:
		flags |= isRelease
	case r.Op == codec.Report && r.F == 0:
	case r.Op == codec.Update:
		flags |= isUpdate
		fallthrough
	default:
		buf = appendFloats(buf, r.W, r.F)
	}
	buf[start] = flags
	b.buf, b.flags = buf, b.flags|flags
}

func appendMobile(buf []byte, r *codec.Record, keepsWeight bool) []byte {
	var flags byte
	if keepsWeight {
		flags |= hasWeight
	}
	if r.Op == codec.Report {
		flags |= isReport
		if r.F == 0 {
			flags |= hasNoSize
		}
	}
	if r.ItemSeq == 0 {
		return append(buf, flags)
	}
	return binary.AppendUvarint(append(buf, flags|hasItemSeq), r.ItemSeq)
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
	version := byte(core.FormatFirst)
	switch {
	case b.effective.DropLouder:
		version = core.FormatDrops
	case b.hasRules:
		version = core.FormatRules
	case b.flags&sinceVersion2 != 0:
		version = core.FormatCells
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
		Decoder{b.effective, cursor{data: string(b.buf[b.cut:])}, b.cutAt, b.cutCell},
	}
	b.cut, b.cutAt, b.cutCell = len(b.buf), b.span.Last, b.cell
	return part
}
