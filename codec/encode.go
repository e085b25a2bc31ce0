package codec

import (
	"encoding/binary"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// Encoder builds a payload that is an array of requests or of events. The
// zero Encoder writes MessagePack.
type Encoder struct {
	w     writer
	count int
}

// NewEncoder returns an empty encoder for the given format.
func NewEncoder(format Format) *Encoder { return &Encoder{w: writer{json: format == JSON}} }

// Len returns the number of records added since the last Reset.
func (e *Encoder) Len() int { return e.count }

// Size returns the length of the payload so far, to within a byte.
func (e *Encoder) Size() int { return len(e.w.buf) }

// Reset empties the encoder, and keeps its memory.
func (e *Encoder) Reset() { e.w.buf, e.count = e.w.buf[:0], 0 }

// Bytes returns the payload, which is valid until the encoder's next use.
func (e *Encoder) Bytes() []byte {
	e.open()
	if e.w.json {
		return append(e.w.buf, ']')
	}
	binary.BigEndian.PutUint32(e.w.buf[1:], uint32(e.count))
	return e.w.buf
}

func (e *Encoder) open() {
	switch {
	case len(e.w.buf) > 0:
	case e.w.json:
		e.w.buf = append(e.w.buf, '[')
	default:
		e.w.buf = append(e.w.buf, msgpcode.Array32, 0, 0, 0, 0)
	}
}

func (e *Encoder) element() *writer {
	e.open()
	if e.w.json && e.count > 0 {
		e.w.buf = append(e.w.buf, ',')
	}
	// The second test notices an Encoder that has been copied.
	if w := &e.w; !w.json && (w.msgpack == nil || w.msgpack.Writer() != &w.buf) {
		w.msgpack = msgpack.NewEncoder(&w.buf)
	}
	e.count++
	return &e.w
}

// AddRequest appends a request.
func (e *Encoder) AddRequest(r *Request) { e.element().request(r) }

func (w *writer) request(r *Request) {
	w.beginMap()
	if r.quirks&looseReport != 0 && r.Op == Report {
		w.text("Op", r.Op.String())
	} else if r.Op != Assign {
		w.text("op", r.Op.String())
	}
	w.names(r.ID, r.Cell, r.Class)
	w.optional("w", Optional[float64]{r.W, r.W != 0})
	w.optional("f", Optional[float64]{r.F, r.F != 0})
	w.optional("signal_dbm", r.SignalDBm)
	w.optional("min_snr_db", r.MinSNRDB)
	w.optional("noise_dbm", r.NoiseDBm)
	w.optionalInteger("max_bins", r.MaxBins)
	if r.ItemSeq != 0 {
		w.natural("item_seq", r.ItemSeq)
	} else if r.quirks&badItemSeq != 0 {
		w.integer("item_seq", -1)
	}
	w.endMap(r.Ref)
}

// AddEvent appends an event.
func (e *Encoder) AddEvent(event *Event) { e.element().event(event) }

// AppendJSON appends the event to dst as one JSON object.
func (e *Event) AppendJSON(dst []byte) []byte {
	w := writer{buf: dst, json: true}
	w.event(e)
	return w.buf
}

// timeLayout is RFC 3339 at one length, so that times also sort as text.
const timeLayout = "2006-01-02T15:04:05.000Z07:00"

func (w *writer) event(e *Event) {
	w.beginMap()
	w.text("kind", string(e.Kind))
	if e.Cause != "" {
		w.text("cause", string(e.Cause))
	}
	w.natural("seq", e.Seq)
	w.names(e.ID, e.Cell, e.Class)
	if e.Kind == Rejected {
		w.text("reason", string(e.Reason))
		w.text("detail", e.Detail)
		w.natural("arrival", e.Arrival)
		w.natural("index", uint64(e.Index))
	}
	if e.Kind != Rejected || e.HasBin {
		w.natural("bin", uint64(e.Bin))
	}
	if e.Kind == Updated {
		w.natural("from_bin", uint64(e.FromBin))
	}
	if e.Kind != Rejected || e.Reason == Blocked {
		w.float("w", e.W)
		w.float("f", e.F)
	} else if e.W != 0 {
		w.float("w", e.W)
	}
	if e.ExpiresMs != 0 {
		w.integer("expires_ms", e.ExpiresMs)
	}
	w.optionalInteger("max_bins", e.MaxBins)
	if e.Op != Assign {
		w.text("op", e.Op.String())
	}
	if e.ItemSeq != 0 {
		w.natural("item_seq", e.ItemSeq)
	}
	if e.AtMs != 0 {
		w.integer("at_ms", e.AtMs)
	}
	if !e.Time.IsZero() {
		w.text("time", e.Time.UTC().Format(timeLayout))
	}
	w.endMap(e.Ref)
}

func (w *writer) names(id, cell string, class Optional[int]) {
	if id != "" {
		w.text("id", id)
	}
	if cell != "" {
		w.text("cell", cell)
	}
	w.optionalInteger("class", class)
}
