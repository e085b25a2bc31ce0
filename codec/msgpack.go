package codec

import (
	"errors"
	"io"
	"math"
	"strings"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

var errTruncated = errors.New("the payload ends before its last value does")

// These are what msgpackr, JavaScript's usual encoder, adds to MessagePack.
const (
	undefined       = "\xd4\x00\x00"
	recordExtension = 0x72
)

// msgpackScanner drives the library's low-level decoder, which reads lengths and
// numbers, and slices strings out of the payload itself. The library would
// allocate whatever length a string declares.
type msgpackScanner struct {
	data    string
	at      int
	decoder msgpack.Decoder
	// hasRecords says that msgpackr's record extension was met. Values follow it that no array or map counts.
	hasRecords bool
}

func newMsgpackScanner(payload []byte) *msgpackScanner {
	s := &msgpackScanner{data: string(payload)}
	s.decoder.Reset(s)
	return s
}

// entry reads the commonest map entries without the library: a short key, and a short
// string or a number. That reads 11% faster than the library alone.
func (s *msgpackScanner) entry(open, t *token) (key string, ok bool) {
	const longest = 64 // two short strings
	rest := s.data[s.at:]
	if open.left < 2 || len(rest) < longest || !msgpcode.IsFixedString(rest[0]) {
		return "", false
	}
	size := 1 + int(rest[0]&msgpcode.FixedStrMask)
	key, code, rest := rest[1:size], rest[size], rest[size+1:]
	switch {
	case msgpcode.IsFixedString(code):
		t.kind, t.text = stringToken, rest[:code&msgpcode.FixedStrMask]
		size += len(t.text)
	case code == msgpcode.Double:
		t.kind, t.number, t.rounded = floatToken, math.Float64frombits(bigEndian(rest)), false
		size += 8
	case msgpcode.Uint8 <= code && code <= msgpcode.Uint64:
		width := 1 << (code - msgpcode.Uint8)
		t.setNatural(bigEndian(rest) >> (64 - 8*width))
		size += width
	case code <= msgpcode.PosFixedNumHigh:
		t.setNatural(uint64(code))
	case code == msgpcode.Int8:
		t.setInteger(int64(int8(rest[0])))
		size++
	default:
		return "", false
	}
	s.at, open.left = s.at+1+size, open.left-2
	return key, true
}

func (t *token) setNatural(n uint64) {
	t.kind, t.text, t.number, t.natural, t.negative = intToken, "", float64(n), n, false
}

func (t *token) setInteger(n int64) {
	t.kind, t.text, t.number, t.natural, t.negative = intToken, "", float64(n), uint64(n), n < 0
}

func bigEndian(b string) uint64 {
	return uint64(b[7]) | uint64(b[6])<<8 | uint64(b[5])<<16 | uint64(b[4])<<24 |
		uint64(b[3])<<32 | uint64(b[2])<<40 | uint64(b[1])<<48 | uint64(b[0])<<56
}

func (s *msgpackScanner) next(t *token) (err error) {
	if s.at == len(s.data) {
		return errTruncated
	}
	d, code, size := &s.decoder, s.data[s.at], 0
	*t = token{}
	switch {
	case code <= msgpcode.PosFixedNumHigh, msgpcode.Uint8 <= code && code <= msgpcode.Uint64:
		var n uint64
		n, err = d.DecodeUint64()
		t.setNatural(n)
	case msgpcode.IsFixedMap(code), code == msgpcode.Map16, code == msgpcode.Map32:
		size, err = d.DecodeMapLen()
		t.kind, t.left, size = mapToken, 2*size, 0
	case msgpcode.IsFixedArray(code), code == msgpcode.Array16, code == msgpcode.Array32:
		t.kind = arrayToken
		t.left, err = d.DecodeArrayLen()
	case code >= msgpcode.NegFixedNumLow, msgpcode.Int8 <= code && code <= msgpcode.Int64:
		var n int64
		n, err = d.DecodeInt64()
		t.setInteger(n)
	case code == msgpcode.Float, code == msgpcode.Double:
		t.kind = floatToken
		t.number, err = d.DecodeFloat64()
		t.rounded = code == msgpcode.Float && math.Abs(t.number) > 1<<24
	case msgpcode.IsString(code), msgpcode.IsBin(code): // the classifier checks that text is UTF-8
		t.kind = stringToken
		size, err = d.DecodeBytesLen()
	case msgpcode.IsExt(code):
		if strings.HasPrefix(s.data[s.at:], undefined) {
			t.kind = nullToken
		}
		var extension int8
		extension, size, err = d.DecodeExtHeader()
		s.hasRecords = s.hasRecords || extension == recordExtension
	case code == msgpcode.Nil:
		t.kind = nullToken
		err = d.DecodeNil()
	default:
		err = d.Skip() // a boolean, or the one code that means nothing
	}
	if err != nil {
		return err
	}
	if left := len(s.data) - s.at; size < 0 || size > left || t.left < 0 || t.left > left {
		return errTruncated
	}
	if t.kind == stringToken {
		t.text = s.data[s.at : s.at+size]
	}
	s.at += size
	return nil
}

func (*msgpackScanner) more(open *token) bool {
	open.left--
	return open.left >= 0
}

func (s *msgpackScanner) text() (string, int) { return s.data, s.at }

func (s *msgpackScanner) end() error {
	if s.at < len(s.data) {
		return errTrailing
	}
	return nil
}

// As an io.ByteScanner, the scanner spares the decoder a buffer of its own.
var _ io.ByteScanner = (*msgpackScanner)(nil)

func (s *msgpackScanner) Read(p []byte) (int, error) {
	n := copy(p, s.data[s.at:])
	s.at += n
	if n < len(p) {
		return n, errTruncated
	}
	return n, nil
}

func (s *msgpackScanner) ReadByte() (byte, error) {
	if s.at == len(s.data) {
		return 0, errTruncated
	}
	s.at++
	return s.data[s.at-1], nil
}

func (s *msgpackScanner) UnreadByte() error {
	s.at--
	return nil
}
