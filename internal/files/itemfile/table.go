package itemfile

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/fragpack/fragpack/internal/spelling"
)

// table reads CSV and its kin.
type table struct {
	header
	budget rowBudget
	csv    *csv.Reader
	read   bytes.Buffer // from the start of the row on, to go back to
	passed int64        // the bytes before that
	lines  int          // the lines before that

	comments *lineList // those that have a field for each column
}

// newTable is given the lines at the start of the text, of which the last may be cut short.
func newTable(text *bufio.Reader, lines []string, h header, m *mapping, n *numbers) (*table, error) {
	if h.given[spelling.ID] == nil && slices.ContainsFunc(h.names, isDevice) {
		m.takesDevice = true
		h = readHeader(m, h.names, h.line, h.delimiter)
	}
	below := lines[h.line+1:]
	if len(below) > 0 && !h.isMadeUp {
		h.clash = cmp.Or(h.clash, h.takeUnits(m, h.split(below[0])))
	}
	h.measure(lines[max(h.line, 0)], below)
	if flags := m.nameFlags(h.names, &h.given); h.clash != nil && len(flags) > 1 {
		return nil, fmt.Errorf("%d: %w; there is a choice of both id and cell: %s",
			max(h.line+1, 1), h.clash, strings.Join(flags, " "))
	}
	if err := cmp.Or(h.clash, checkUnits(&h.given)); err != nil {
		return nil, fmt.Errorf("%d: %w", max(h.line+1, 1), err)
	}
	skipLines(text, lines[:h.line+1])
	// A look ahead lets a later "0,5" decide an earlier "1,234".
	n.commaLikely = h.delimiter == ';'
	ahead, trial := h.open(strings.NewReader(strings.Join(below, "\n"))), *n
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

func (h *header) open(in io.Reader) *table {
	t := &table{header: *h, lines: h.line + 1, comments: &lineList{}}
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
		if err != nil || t.fill(f, cells, row, line) {
			return line, err
		}
	}
}

// place returns a row's fields by column, or says why it cannot.
func (t *table) place(cells []string, row []byte) (placed []string, fault string) {
	if t.delimiter == ' ' {
		cells = tidySpaced(cells, len(t.names))
	}
	for len(cells) > t.width && strings.TrimSpace(cells[len(cells)-1]) == "" {
		cells = cells[:len(cells)-1]
	}
	switch {
	case len(cells) > t.width:
		return cells, fmt.Sprintf("the row has %d fields, and the header %d; quote any field that holds a %q",
			len(cells), len(t.names), t.delimiter)
	case len(cells) == t.width, t.delimiter != ' ', len(cells) == 0, totalName.MatchString(cells[0]):
		return cells, ""
	}
	if aligned := align(strings.Trim(string(row), "\n"), t.spans); aligned != nil && t.width == len(t.names) {
		return aligned, ""
	}
	return nil, fmt.Sprintf("the row has %d fields where %d are due, and among spaces it cannot be told which are empty",
		len(cells), t.width)
}

// fill returns false for a row that holds no request: an empty one, a comment,
// the header again, or its units.
func (t *table) fill(f *fields, cells []string, row []byte, line int) bool {
	*f = fields{}
	filled := 0
	for i := range cells {
		cells[i] = strings.TrimSpace(cells[i])
		filled += min(len(cells[i]), 1)
	}
	// But #7 may be an id, and so may anything in quotes.
	isComment := bytes.HasPrefix(bytes.TrimSpace(row), []byte("#")) &&
		(strings.HasPrefix(cells[0], "# ") || (t.delimiter == ' ' && cells[0] == "#") || filled == 1)
	if isComment && filled == len(t.names) && t.delimiter != ' ' &&
		slices.ContainsFunc(cells, startsAsNumber.MatchString) {
		t.comments.add(line)
	}
	f.first = cells[0]
	cells, f.fault = t.place(cells, row)
	if bytes.IndexByte(row, 0) >= 0 {
		f.fault = "the row is cut off by NUL bytes"
	}
	if filled == 0 || isComment || (t.units != nil && slices.Equal(cells, t.units)) || slices.Equal(cells, t.names) {
		return false
	}
	for i, cell := range cells[:min(len(cells), len(t.columns))] {
		for _, from := range t.columns[i] {
			if cell != "" {
				f.set(from, cell)
			}
		}
	}
	for _, i := range t.otherCells {
		if i < len(cells) && cells[i] != "" {
			f.otherCells = append(f.otherCells, otherCell{t.names[i], cells[i]})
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
	return !repeats(spelling.F) && !repeats(spelling.W) && !repeats(spelling.MinSNR) && !repeats(spelling.Signal)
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
