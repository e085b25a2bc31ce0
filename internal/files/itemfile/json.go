package itemfile

import (
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/fragpack/fragpack/internal/spelling"
)

var jsonStart = regexp.MustCompile(`^\s*(\{|\[\s*([{\[\]]|$))`)

// newJSON reads line by line where it can, so that a broken line costs only itself.
func newJSON(text io.Reader, lines []string, skipped int, object *objectReader) format {
	for _, line := range lines {
		if start := strings.TrimSpace(line); start == "{" || strings.HasPrefix(start, "[") {
			break
		}
		if strings.HasPrefix(strings.TrimSpace(line), "{") &&
			jsontext.Value(spelling.StandardJSON([]byte(line))).IsValid(jsontext.AllowDuplicateNames(true)) {
			return &jsonLines{lines: lineReader{in: text, number: skipped}, object: object}
		}
	}
	s := &jsonStream{budget: rowBudget{Reader: spelling.StandardJSONReader(text)}, line: skipped + 1, object: object}
	s.decoder = jsontext.NewDecoder(s, jsontext.AllowDuplicateNames(true))
	return s
}

type jsonLines struct {
	lines  lineReader
	object *objectReader
}

func (j *jsonLines) next(f *fields) (int, error) {
	line, err := j.lines.next()
	if err == nil {
		j.object.read(f, spelling.StandardJSON(line))
	}
	return j.lines.number, err
}

// jsonStream reads objects, alone or in arrays, however they are laid out.
type jsonStream struct {
	budget   rowBudget
	decoder  *jsontext.Decoder
	object   *objectReader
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
			//nolint:errorlint // A cut-off file must not pass for io.EOF.
			return s.lineAt(syntax.ByteOffset), fmt.Errorf("the JSON is broken: %v", syntax.Err)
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
