package codec

import (
	"encoding/binary"
	"math"
	"slices"
	"strconv"

	"github.com/go-json-experiment/json/jsontext"
	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// writer appends flat maps to a buffer, in either format.
// It ignores the errors of msgpack, which come only from the buffer and so never occur.
type writer struct {
	buf      buffer
	json     bool
	msgpack  *msgpack.Encoder // writes to buf
	mapStart int              // where the open map starts in buf
}

type buffer []byte

func (b *buffer) Write(p []byte) (int, error) {
	*b = append(*b, p...)
	return len(p), nil
}

func (b *buffer) WriteByte(c byte) error {
	*b = append(*b, c)
	return nil
}

func (w *writer) beginMap() {
	w.mapStart = len(w.buf)
	if w.json {
		w.buf = append(w.buf, '{')
	} else {
		_ = w.msgpack.EncodeMapLen(0) // key counts it up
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

func (w *writer) key(key string) {
	if !w.json {
		w.countKey()
		w.shortString(key)
		return
	}
	if len(w.buf) > w.mapStart+1 {
		w.buf = append(w.buf, ',')
	}
	w.buf = append(append(append(w.buf, '"'), key...), '"', ':')
}

// countKey raises the open map's count. From 16 keys on, that takes two more bytes.
func (w *writer) countKey() {
	switch code := &w.buf[w.mapStart]; {
	case *code < msgpcode.FixedMapHigh:
		*code++
	case *code == msgpcode.FixedMapHigh:
		*code = msgpcode.Map16
		w.buf = slices.Insert(w.buf, w.mapStart+1, 0, 16)
	default:
		w.buf[w.mapStart+2]++
	}
}

// shortString writes up to 31 bytes. Those, and floats, are written without the library;
// by hand they are 14% faster.
func (w *writer) shortString(text string) {
	w.buf = append(append(w.buf, msgpcode.FixedStrLow|byte(len(text))), text...)
}

// Some values below are wider than the library would make them. That keeps an
// event's bytes the same whichever release writes it.

func (w *writer) text(key, value string) {
	w.key(key)
	switch {
	case w.json:
		w.buf, _ = jsontext.AppendQuote(w.buf, value) // it still quotes bad UTF-8, with U+FFFD
	case len(value) <= int(msgpcode.FixedStrMask):
		w.shortString(value)
	case len(value) <= math.MaxUint8:
		_ = w.msgpack.EncodeString(value)
	default:
		w.buf = append(binary.BigEndian.AppendUint32(append(w.buf, msgpcode.Str32), uint32(len(value))), value...)
	}
}

func (w *writer) natural(key string, value uint64) {
	w.key(key)
	switch {
	case w.json:
		w.buf = strconv.AppendUint(w.buf, value, 10)
	case math.MaxInt8 < value && value <= math.MaxUint8:
		_ = w.msgpack.EncodeUint16(uint16(value))
	default:
		_ = w.msgpack.EncodeUint(value)
	}
}

func (w *writer) integer(key string, value int64) {
	if value >= 0 {
		w.natural(key, uint64(value))
		return
	}
	w.key(key)
	switch {
	case w.json:
		w.buf = strconv.AppendInt(w.buf, value, 10)
	case value >= math.MinInt8:
		_ = w.msgpack.EncodeInt8(int8(value))
	default:
		_ = w.msgpack.EncodeInt64(value)
	}
}

func (w *writer) float(key string, value float64) {
	w.key(key)
	switch {
	case !w.json:
		w.buf = binary.BigEndian.AppendUint64(append(w.buf, msgpcode.Double), math.Float64bits(value))
	case math.IsNaN(value) || math.IsInf(value, 0):
		w.buf = append(w.buf, "1e999"...) // JSON's nearest to a number that is not finite
	default:
		w.buf = jsontext.AppendFloat(w.buf, value, 64)
	}
}

func (w *writer) optional(key string, n Optional[float64]) {
	if n.Set {
		w.float(key, n.Value)
	}
}

func (w *writer) optionalInteger(key string, n Optional[int]) {
	if n.Set {
		w.integer(key, int64(n.Value))
	}
}
