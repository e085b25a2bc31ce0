package itemfile

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/fragpack/fragpack/internal/core/spelling"
)

// table reads CSV and its kin.
type table struct {
	header
	budget rowBudget
	csv    *csv.Reader
	read   bytes.Buffer // from the start of the row on, to go back to
	passed int64        // the bytes before that
	lines  int          // the lines before that
}

func newTable(text *bufio.Reader, lines []string, h header, m *mapping, n *numbers) (*table, error) {
	if flags := m.nameFlags(h.names, &h.given); h.clash != nil && len(flags) > 1 {
		return nil, fmt.Errorf("%d: %w; there is a choice of both id and cell: %s",
			h.line+1, h.clash, strings.Join(flags, " "))
	}
	if err := cmp.Or(h.clash, checkUnits(&h.given)); err != nil {
		return nil, fmt.Errorf("%d: %w", h.line+1, err)
	}
	skipLines(text, lines[:h.line+1])
	// A look ahead lets a later "0,5" settle an earlier "1,234".
	n.commaLikely = h.delimiter == ';'
	ahead, trial := h.open(strings.NewReader(strings.Join(lines[h.line+1:], "\n"))), *n
	for trial.mark == 0 {
		var f fields
		line, err := ahead.next(&f)
		if err != nil {
			break
		}
		f.record(&trial, line)
	}
	n.mark = trial.mark
	return h.open(text), nil
}

func (h header) open(in io.Reader) *table {
	t := &table{header: h, lines: h.line + 1}
	t.start(in)
	return t
}

func (t *table) start(in io.Reader) {
	t.budget, t.read, t.passed = rowBudget{Reader: in}, bytes.Buffer{}, 0
	t.csv = newCSV(io.TeeReader(&t.budget, &t.read), t.delimiter)
}

func (t *table) next(f *fields) (line int, err error) {
	for {
		t.budget.spent = 0
		cells, err := t.csv.Read()
		rest := bytes.TrimLeft(t.read.Bytes(), "\n")
		line = t.lines + 1 + t.read.Len() - len(rest)
		_, broken := errors.AsType[*csv.ParseError](err)
		if _, after, ok := bytes.Cut(rest, []byte("\n")); broken || (ok && errors.Is(err, errLongRow)) {
			// A quote that is left open has swallowed the rows after it, so go back for them.
			f.fault, t.lines = `a quote is out of place or left open; inside a quoted field, write it as ""`, line
			t.start(io.MultiReader(bytes.NewReader(after), t.budget.Reader))
			return line, nil
		}
		row := t.read.Next(int(t.csv.InputOffset() - t.passed))
		t.passed, t.lines = t.csv.InputOffset(), t.lines+bytes.Count(row, []byte("\n"))
		if err != nil || t.fill(f, cells) {
			return line, err
		}
	}
}

// fill returns false for a row that holds no request: an empty one, a comment,
// or the header again.
func (t *table) fill(f *fields, cells []string) bool {
	*f = fields{}
	filled := 0
	for i, cell := range cells {
		cell = strings.TrimSpace(cell)
		if cell == "" {
			continue
		}
		filled++
		if i >= len(t.columns) {
			f.fault = fmt.Sprintf("the row has %d fields, and the header %d; quote any field that holds a %q",
				len(cells), len(t.columns), t.delimiter)
			break
		}
		for _, from := range t.columns[i] {
			f.set(from, cell)
		}
	}
	if f.values[spelling.Kind] != "" {
		f.values[spelling.ID] = fromSpreadsheet(f.values[spelling.ID])
		f.values[spelling.Cell] = fromSpreadsheet(f.values[spelling.Cell])
	}
	repeats := func(c spelling.Field) bool {
		text := f.values[c]
		return text != "" && (text == t.given[c].name || (text[0] > '9' && spelling.Read(text).Field == c))
	}
	// But "#7" may be an id.
	comment := strings.HasPrefix(cells[0], "# ") || (filled == 1 && strings.HasPrefix(cells[0], "#"))
	return filled > 0 && !comment && !repeats(spelling.F) && !repeats(spelling.W) &&
		!repeats(spelling.MinSNR) && !repeats(spelling.Signal)
}

// formulaStarts are what makes a spreadsheet run a field, and the mark that stops it.
const formulaStarts = "=+-@\t\r\n'"

// ForSpreadsheet returns text in a form that no spreadsheet takes for a formula.
// A table of events gets its text back when it is read.
func ForSpreadsheet(text string) string {
	if start := strings.TrimLeft(text, " "); start != "" && strings.IndexByte(formulaStarts, start[0]) >= 0 {
		return "'" + text
	}
	return text
}

func fromSpreadsheet(field string) string {
	if text := strings.TrimPrefix(field, "'"); ForSpreadsheet(text) == field {
		return text
	}
	return field
}
