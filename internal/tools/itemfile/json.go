package itemfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/go-json-experiment/json/jsontext"
)

var jsonStart = regexp.MustCompile(`^\s*(\{|\[\s*([{\[\]]|$))`)

// newJSON reads line by line where it can, so that a broken line costs only itself.
func newJSON(text io.Reader, lines []string, skipped int) format {
	for _, line := range lines {
		if start := strings.TrimSpace(line); start == "{" || strings.HasPrefix(start, "[") {
			break
		}
		if strings.HasPrefix(strings.TrimSpace(line), "{") && jsontext.Value(line).IsValid() {
			return &jsonLines{lines: lineReader{in: text, number: skipped}}
		}
	}
	s := &jsonStream{budget: rowBudget{Reader: text}, line: skipped + 1}
	s.decoder = jsontext.NewDecoder(s, jsontext.AllowDuplicateNames(true))
	return s
}

type jsonLines struct {
	lines  lineReader
	object objectReader
}

func (j *jsonLines) next(f *fields) (int, error) {
	line, err := j.lines.next()
	if err == nil {
		j.object.read(f, line)
	}
	return j.lines.number, err
}

// jsonStream reads objects, alone or in arrays, however they are laid out.
type jsonStream struct {
	budget   rowBudget
	decoder  *jsontext.Decoder
	object   objectReader
	offset   int64
	newlines []int64 // offsets that the decoder has buffered and not passed
	line     int
}

func (s *jsonStream) Read(p []byte) (int, error) {
	n, err := s.budget.Read(p)
	for i, c := range p[:n] {
		if c == '\n' {
			s.newlines = append(s.newlines, s.offset+int64(i))
		}
	}
	s.offset += int64(n)
	return n, err
}

func (s *jsonStream) lineAt(offset int64) int {
	passed, _ := slices.BinarySearch(s.newlines, offset)
	s.line, s.newlines = s.line+passed, s.newlines[passed:]
	return s.line
}

func (s *jsonStream) next(f *fields) (int, error) {
	for {
		s.budget.spent = 0
		var value jsontext.Value
		var err error
		if kind := s.decoder.PeekKind(); kind == ']' || (kind == '[' && s.decoder.StackDepth() == 0) {
			_, err = s.decoder.ReadToken()
		} else {
			value, err = s.decoder.ReadValue()
		}
		if syntax, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
			return s.lineAt(syntax.ByteOffset), fmt.Errorf("the JSON is broken: %v", syntax.Err) //nolint:errorlint // A cut-off file must not pass for io.EOF.
		}
		line := s.lineAt(s.decoder.InputOffset() - int64(len(value)))
		if errors.Is(err, errLongRow) {
			return line, errLongRow
		}
		if err != nil {
			return line, err
		}
		if value != nil {
			s.object.read(f, value)
			return line, nil
		}
	}
}

// objectReader turns one JSON object into fields.
type objectReader struct {
	decoder jsontext.Decoder
	columns map[string]column // by quoted key
}

// maxCachedKeys bounds the cache against a file whose keys never repeat.
const maxCachedKeys = 256

func (o *objectReader) read(f *fields, object []byte) {
	d := &o.decoder
	d.Reset(bytes.NewBuffer(object), jsontext.AllowDuplicateNames(true))
	if d.PeekKind() != '{' {
		f.fault = "a record must be a JSON object"
		return
	}
	_, err := d.ReadToken()
	for err == nil && d.PeekKind() != '}' {
		var key, value jsontext.Value
		key, err = d.ReadValue()
		if err != nil {
			break
		}
		c := o.column(key)
		value, err = d.ReadValue()
		if err == nil && c != unknownColumn {
			f.set(c, value)
		}
	}
	if err == nil {
		_, err = d.ReadToken()
	}
	if err != nil || len(bytes.TrimSpace(object[d.InputOffset():])) > 0 {
		f.fault = fmt.Sprintf("the JSON is broken after column %d", d.InputOffset())
	}
}

func (o *objectReader) column(key jsontext.Value) column {
	c, cached := o.columns[string(key)]
	if !cached {
		if o.columns == nil || len(o.columns) == maxCachedKeys {
			o.columns = map[string]column{}
		}
		name, _ := jsontext.AppendUnquote(nil, key)
		c = columnOf(string(name))
		o.columns[string(key)] = c
	}
	return c
}

func (f *fields) set(c column, value jsontext.Value) {
	switch kind := value.Kind(); {
	case kind == 'n':
	case f.values[c] != "":
		f.fault = fmt.Sprintf("two keys both mean %s", columnNames[c])
	case kind == '"':
		text, _ := jsontext.AppendUnquote(nil, value) // the decoder has checked it
		f.values[c] = string(text)
	case kind == '0':
		f.values[c] = string(value)
	default:
		f.fault = columnNames[c] + " must be a string or a number"
	}
}
