package codec

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/fragpack/fragpack/internal/spelling"
)

// jsonMaxDepth is where jsontext gives up on a whole payload.
const jsonMaxDepth = 10000

type jsonScanner struct {
	data    string
	decoder *jsontext.Decoder
	err     error // from more, which cannot return it
}

func newJSONScanner(payload []byte) *jsonScanner {
	payload = spelling.StandardJSON(payload)
	if len(payload) > jsonMaxDepth {
		payload = blankDeepValues(payload)
	}
	// A bytes.Buffer is read in place. Bad UTF-8 costs only the record that has it.
	return &jsonScanner{data: string(payload), decoder: jsontext.NewDecoder(bytes.NewBuffer(payload),
		jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true))}
}

// blankDeepValues returns the payload with everything nested far past MaxDepth
// turned to spaces. Such a record is still too deep, but its neighbours can be read.
func blankDeepValues(payload []byte) []byte {
	const keep = 2 * MaxDepth
	depth, from, quoted, copied := 0, 0, false, false
	for i := 0; i < len(payload); i++ {
		switch c := payload[i]; {
		case c == '"':
			quoted = !quoted
		case quoted:
			if c == '\\' {
				i++
			}
		case c == '[' || c == '{':
			depth++
			if depth == keep {
				from = i + 1
			}
		case c == ']' || c == '}':
			depth--
			if depth == keep-1 {
				if !copied {
					payload, copied = bytes.Clone(payload), true
				}
				copy(payload[from:i], bytes.Repeat([]byte{' '}, i-from))
			}
		}
	}
	return payload
}

func (s *jsonScanner) next(t *token) error {
	*t = token{}
	kind := s.decoder.PeekKind()
	if kind != '"' && kind != '0' {
		switch kind {
		case '{':
			t.kind = mapToken
		case '[':
			t.kind = arrayToken
		case 'n':
			t.kind = nullToken
		default:
		}
		_, err := s.decoder.ReadToken()
		return s.explain(err)
	}
	raw, err := s.decoder.ReadValue()
	if err != nil {
		return s.explain(err)
	}
	end := int(s.decoder.InputOffset())
	if text := s.data[end-len(raw) : end]; kind == '"' {
		t.kind, t.text = stringToken, unquote(text)
	} else {
		t.setNumber(text)
	}
	return nil
}

// unquote keeps bad UTF-8 bad. To fix it would make two ids into one.
func unquote(quoted string) string {
	if !strings.Contains(quoted, `\`) {
		return quoted[1 : len(quoted)-1]
	}
	text, err := jsontext.AppendUnquote(nil, []byte(quoted))
	if err != nil {
		return "\xff"
	}
	return string(text)
}

func (t *token) setNumber(text string) {
	t.kind = floatToken
	t.number, _ = strconv.ParseFloat(text, 64) // out of range gives ±Inf, which no field accepts
	if !strings.ContainsAny(text, ".eE") {
		var err error
		t.kind = intToken
		t.natural, err = strconv.ParseUint(text, 10, 64)
		if err != nil {
			t.text = text
		}
	}
}

func (s *jsonScanner) more(*token) bool {
	if kind := s.decoder.PeekKind(); kind != '}' && kind != ']' {
		return s.err == nil
	}
	if _, err := s.decoder.ReadToken(); s.err == nil {
		s.err = s.explain(err)
	}
	return false
}

func (*jsonScanner) entry(_, _ *token) (string, bool) { return "", false }

func (s *jsonScanner) text() (string, int) { return s.data, int(s.decoder.InputOffset()) }

func (s *jsonScanner) end() error {
	if s.err != nil {
		return s.err
	}
	if strings.Trim(s.data[s.decoder.InputOffset():], " \t\r\n") != "" {
		return errTrailing
	}
	return nil
}

// explain puts an error in our own words. The library's vary from one process
// to the next, and an event must not.
func (s *jsonScanner) explain(err error) error {
	if err == nil {
		return nil
	}
	if syntax, ok := errors.AsType[*jsontext.SyntacticError](err); ok && !errors.Is(err, io.ErrUnexpectedEOF) {
		return fmt.Errorf("the JSON is broken at byte %d", syntax.ByteOffset)
	}
	return errTruncated
}
