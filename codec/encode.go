package codec

import (
	"encoding/binary"
	"math"
	"strconv"

	"github.com/go-json-experiment/json/jsontext"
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
	e.count++
	return &e.w
}

// AddRequest appends a request.
func (e *Encoder) AddRequest(r *Request) {
	w := e.element()
	w.beginMap()
	if r.Op == Release {
		w.text("op", "release")
	}
	w.names(r.ID, r.Cell, r.Class)
	w.optional("w", Optional[float64]{r.W, r.W != 0})
	w.optional("f", Optional[float64]{r.F, r.F != 0})
	w.optional("signal_dbm", r.SignalDBm)
	w.optional("min_snr_db", r.MinSNRDB)
	w.optional("noise_dbm", r.NoiseDBm)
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

// MarshalJSON implements [encoding/json.Marshaler].
func (e Event) MarshalJSON() ([]byte, error) { return e.AppendJSON(nil), nil }

// writer appends flat maps of fewer than 16 short keys.
type writer struct {
	buf      []byte
	json     bool
	mapStart int // where the open map starts
}

func (w *writer) event(e *Event) {
	w.beginMap()
	w.text("kind", string(e.Kind))
	w.natural("seq", e.Seq)
	w.names(e.ID, e.Cell, e.Class)
	if e.Kind == Rejected {
		w.text("reason", string(e.Reason))
		w.text("detail", e.Detail)
		w.natural("arrival", e.Arrival)
		w.natural("index", uint64(e.Index))
	} else {
		w.natural("bin", uint64(e.Bin))
		w.float("w", e.W)
		w.float("f", e.F)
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
	if class.Set {
		w.integer("class", int64(class.Value))
	}
}

func (w *writer) beginMap() {
	w.mapStart = len(w.buf)
	if w.json {
		w.buf = append(w.buf, '{')
	} else {
		w.buf = append(w.buf, msgpcode.FixedMapLow)
	}
}

// endMap ends with the ref, as requests and events both do.
func (w *writer) endMap(ref uint64) {
	if ref != 0 {
		w.natural("ref", ref)
	}
	if w.json {
		w.buf = append(w.buf, '}')
	}
}

func (w *writer) key(key string) []byte {
	b := w.buf
	if !w.json {
		b[w.mapStart]++
		return append(append(b, msgpcode.FixedStrLow|byte(len(key))), key...)
	}
	if len(b) > w.mapStart+1 {
		b = append(b, ',')
	}
	return append(append(append(b, '"'), key...), '"', ':')
}

func (w *writer) text(key, value string) {
	switch b := w.key(key); {
	case w.json:
		w.buf, _ = jsontext.AppendQuote(b, value) // it still quotes bad UTF-8, with U+FFFD
	case len(value) <= int(msgpcode.FixedStrMask):
		w.buf = append(append(b, msgpcode.FixedStrLow|byte(len(value))), value...)
	case len(value) <= math.MaxUint8:
		w.buf = append(append(b, msgpcode.Str8, byte(len(value))), value...)
	default:
		w.buf = append(binary.BigEndian.AppendUint32(append(b, msgpcode.Str32), uint32(len(value))), value...)
	}
}

func (w *writer) natural(key string, value uint64) {
	switch b := w.key(key); {
	case w.json:
		w.buf = strconv.AppendUint(b, value, 10)
	case value <= uint64(msgpcode.PosFixedNumHigh):
		w.buf = append(b, byte(value))
	case value <= math.MaxUint16:
		w.buf = binary.BigEndian.AppendUint16(append(b, msgpcode.Uint16), uint16(value))
	case value <= math.MaxUint32:
		w.buf = binary.BigEndian.AppendUint32(append(b, msgpcode.Uint32), uint32(value))
	default:
		w.buf = binary.BigEndian.AppendUint64(append(b, msgpcode.Uint64), value)
	}
}

func (w *writer) integer(key string, value int64) {
	switch {
	case value >= 0:
		w.natural(key, uint64(value))
	case w.json:
		w.buf = strconv.AppendInt(w.key(key), value, 10)
	case value >= math.MinInt8:
		w.buf = append(w.key(key), msgpcode.Int8, byte(value))
	default:
		w.buf = binary.BigEndian.AppendUint64(append(w.key(key), msgpcode.Int64), uint64(value))
	}
}

func (w *writer) float(key string, value float64) {
	switch b := w.key(key); {
	case !w.json:
		w.buf = binary.BigEndian.AppendUint64(append(b, msgpcode.Double), math.Float64bits(value))
	case math.IsNaN(value) || math.IsInf(value, 0):
		w.buf = append(b, "1e999"...) // JSON's nearest to a number that is not finite
	default:
		w.buf = jsontext.AppendFloat(b, value, 64)
	}
}

func (w *writer) optional(key string, n Optional[float64]) {
	if n.Set {
		w.float(key, n.Value)
	}
}
