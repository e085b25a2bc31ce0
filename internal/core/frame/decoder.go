package frame

import (
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core"
)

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
	Effective core.EffectiveRules

	cursor
	at   core.Position
	cell string
}

// NewDecoder returns a decoder at a frame's first request.
func NewDecoder(data []byte) Decoder {
	d := Decoder{cursor: cursor{data: string(data[classPrefixBytes:])}}
	if data[1] >= core.FormatRules && d.Effective.UnmarshalText([]byte(d.text())) != nil {
		d.Effective, d.data, d.short = core.EffectiveRules{}, "", true
	}
	return d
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
	r.Ref, r.ItemSeq, r.Op, r.Reason, r.MaxBins = 0, 0, codec.Assign, "", codec.Optional[int]{}
	var more byte
	if d.Effective.Policy != "" {
		more = d.byte()
	}
	if more&hasItemSeq != 0 {
		r.ItemSeq = d.varint()
	}
	if more&isReport != 0 {
		r.Op = codec.Report
	}
	r.At, r.Tick, r.ID = d.at, false, d.text()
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
		if more&hasWeight != 0 { // whether it was an update or a report makes no difference
			r.Op, r.W, r.F = codec.Update, d.float(), d.float()
		}
	case flags&isRelease != 0:
		r.Op = codec.Release
	case more&hasNoSize != 0:
		r.W, r.F = 0, 0
	case flags&isUpdate != 0:
		r.Op = codec.Update
		fallthrough
	default:
		r.W, r.F = d.float(), d.float()
	}
}
