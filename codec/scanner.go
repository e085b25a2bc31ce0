package codec

import (
	"bytes"
	"errors"
)

type tokenKind uint8

const (
	otherToken tokenKind = iota // a boolean or an extension
	nullToken
	stringToken
	intToken
	floatToken
	arrayToken
	mapToken
)

// token is a scalar, or the start of an array or a map.
type token struct {
	kind   tokenKind
	text   string  // of a string, or an integer that natural cannot hold
	number float64 // of an integer or a float
	// natural holds the bits of an integer, if text is empty.
	natural  uint64
	negative bool
	rounded  bool // a float32 too large to hold every whole number
	// left counts the values that remain in a MessagePack array or map.
	left int
}

func (t *token) isNatural() bool { return t.kind == intToken && t.text == "" && !t.negative }

// A scanner reads the tokens of one payload in one format.
type scanner interface {
	next(t *token) error
	// more reports whether the array or map that began with open goes on.
	more(open *token) bool
	// entry reads the next entry of a map if it can do so quickly. Otherwise it
	// reads nothing, and returns false.
	entry(open *token, value *token) (key string, ok bool)
	// text returns the payload, and how much of it has been read.
	text() (payload string, read int)
	// end fails if anything follows the payload's one value.
	end() error
}

var errTrailing = errors.New("data follows the first value; send several records as one array")

var byteOrderMark = []byte("\ufeff")

// FormatOf tells a payload's format by its first byte. None of JSON's can begin
// a MessagePack map or array. An empty payload counts as JSON.
func FormatOf(payload []byte) Format {
	if text := bytes.TrimPrefix(payload, byteOrderMark); len(payload) == 0 || (len(text) > 0 && text[0] < 0x80) {
		return JSON
	}
	return MessagePack
}

func newScanner(payload []byte) scanner {
	if FormatOf(payload) == JSON {
		return newJSONScanner(bytes.TrimPrefix(payload, byteOrderMark))
	}
	return newMsgpackScanner(payload)
}

// Split returns the encoded records of a payload that is an array, for a program
// that passes some of them on as they are. It returns nil for any other payload.
func Split(payload []byte) (records [][]byte) {
	s := newScanner(payload)
	var root, value token
	if s.next(&root) != nil || root.kind != arrayToken {
		return nil
	}
	for s.more(&root) {
		_, start := s.text()
		if len(records) == MaxRecords || s.next(&value) != nil {
			return nil
		}
		if _, err := skip(s, &value); err != nil {
			return nil
		}
		text, end := s.text()
		record := []byte(text[start:end])
		if FormatOf(payload) == JSON {
			record = bytes.TrimLeft(record, ", \t\r\n")
		}
		records = append(records, record)
	}
	if s.end() != nil {
		return nil
	}
	return records
}

// skip reads past the contents of t, if it has any, and returns how deep they
// nest. It does not recurse, so no payload can exhaust the stack.
func skip(s scanner, t *token) (depth int, err error) {
	if t.kind < arrayToken {
		return 0, nil
	}
	for open := []int{t.left}; len(open) > 0; {
		depth = max(depth, len(open))
		t.left = open[len(open)-1]
		if !s.more(t) {
			open = open[:len(open)-1]
			continue
		}
		open[len(open)-1] = t.left
		if err := s.next(t); err != nil {
			return 0, err
		}
		if t.kind >= arrayToken {
			open = append(open, t.left)
		}
	}
	return depth, nil
}

// fields walks the entries of one map.
type fields struct {
	scanner
	open  token
	key   string // empty if it is not a string
	value token
	loose *looseKeys // nil until a key is spelled loosely
	depth int        // the deepest nesting under any key or value
	err   error
}

func (f *fields) begin(open *token) { f.open.left, f.depth = open.left, 0 }

// advance reads the next entry that is not null. A nested value is skipped,
// and only its kind remains.
func (f *fields) advance() bool {
	if key, ok := f.entry(&f.open, &f.value); ok {
		f.key = key
		return true
	}
	for f.more(&f.open) && f.read() {
		f.key = ""
		if f.value.kind == stringToken {
			f.key = f.value.text
		}
		f.open.left--
		if !f.read() {
			return false
		}
		if f.value.kind != nullToken {
			return true
		}
	}
	return false
}

func (f *fields) read() bool {
	f.err = f.next(&f.value)
	if f.err == nil && f.value.kind >= arrayToken {
		var depth int
		depth, f.err = skip(f.scanner, &f.value)
		f.depth, f.value.kind = max(f.depth, depth), otherToken
	}
	return f.err == nil
}
