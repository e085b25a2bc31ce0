package itemfile

import (
	"cmp"
	"encoding/csv"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/fragpack/fragpack/internal/spelling"
)

// maxTitleLines is how far down the header may be.
const maxTitleLines = 100

// header is a line that may name a table's columns.
type header struct {
	line       int // its last, from 0
	delimiter  rune
	names      []string
	columns    [][]*source // by place; nil for one that is not used
	given      sourceSet
	known      int   // columns that are used
	clash      error // of two columns for one field
	otherCells []int // the places of unused columns that look like a cell
	isMadeUp   bool  // the file has no header, so line is the one before its first row

	// These are found from the rows below.
	units []string // the row under the header, if it has those
	width int      // of a row, which may have more fields than there are names
	spans []span   // of the names; nil unless the columns are among spaces, and aligned
}

func newCSV(in io.Reader, delimiter rune) *csv.Reader {
	r := csv.NewReader(in)
	r.Comma, r.FieldsPerRecord, r.ReuseRecord = delimiter, -1, true
	r.TrimLeadingSpace = delimiter != '\t' // a tab is space too, and empty fields would go
	return r
}

func splitLine(line string, delimiter rune) []string {
	names, _ := newCSV(strings.NewReader(line), delimiter).Read() // none, if the line is broken
	for i := range names {
		names[i] = strings.TrimSpace(names[i])
	}
	if delimiter == ' ' {
		return tidySpaced(names, len(names))
	}
	return names
}

func readHeader(m *mapping, names []string, number int, delimiter rune) header {
	h := header{line: number, delimiter: delimiter, names: names}
	for i, name := range h.names {
		// A name that the user gives may be spelled loosely, or be a place, if no column has it exactly.
		sources := m.sources(name, func(to string) bool {
			if place := positionOf(to); to == name || slices.Contains(h.names, to) || place > 0 {
				return to == name || (place == i+1 && !slices.Contains(h.names, to))
			}
			return spelling.Fold(to) != "" && spelling.Fold(to) == spelling.Fold(name)
		})
		if sources == nil && looksLikeACell(name) {
			h.otherCells = append(h.otherCells, i)
		}
		for _, s := range sources {
			if earlier := h.given[s.Field]; earlier != nil {
				h.clash = cmp.Or(h.clash, errTwo("columns", earlier, s))
			}
			h.given[s.Field] = s
		}
		h.columns, h.known = append(h.columns, sources), h.known+min(len(sources), 1)
	}
	return h
}

var startsAsNumber = regexp.MustCompile(`^[+-]?[.,]?\d[\d.,:eE+-]*$`)

func hasNumber(cells []string) bool { return slices.ContainsFunc(cells, startsAsNumber.MatchString) }

func hasValue(cells []string) bool {
	return hasNumber(cells) || slices.ContainsFunc(cells, func(cell string) bool {
		_, err := readDate(cell)
		return err == nil
	})
}

// rowUnder returns the cells of the first line that is not blank and holds no units.
func rowUnder(lines []string, delimiter rune) []string {
	for _, line := range lines[:min(len(lines), 3)] {
		if cells := splitLine(line, delimiter); len(cells) > 0 && !isUnitRow(cells) {
			return cells
		}
	}
	return nil
}

// candidate reads a line as a header. It returns false if that can only be a title.
func candidate(m *mapping, lines []string, number int, delimiter rune) (h header, fitsNext, ok bool) {
	end := number // a quoted name may hold line breaks
	for quotes := strings.Count(lines[end], `"`); quotes%2 == 1 && end+1 < min(len(lines), number+maxTitleLines); {
		end++
		quotes += strings.Count(lines[end], `"`)
	}
	names, next := splitLine(strings.Join(lines[number:end+1], "\n"), delimiter), rowUnder(lines[end+1:], delimiter)
	if last := m.lastPosition(); last > 0 && len(names) >= last && hasValue(names) { // it is the first row
		for i := range names {
			names[i] = fmt.Sprint("#", i+1)
		}
		h = readHeader(m, names, number-1, delimiter)
		h.isMadeUp = true
		return h, true, delimiter != ' ' || len(next) == 0 || len(next) == len(names)
	}
	h = readHeader(m, names, end, delimiter)
	// Among spaces, a title may well mention weight and fragility. But no row of numbers follows it.
	isAboveRow := len(next) > 1 && hasNumber(next)
	fitsNext = len(next) == len(names) || (delimiter == ' ' && isAboveRow && len(names) > 1)
	return h, fitsNext, delimiter != ' ' || h.known == len(names) || isAboveRow
}

// findHeader returns the first line that names enough columns. If there is none, it
// returns the one that comes nearest, which may have no names.
func findHeader(m *mapping, lines []string) (nearest header, ok bool) {
	var weak []header // complete only by constants, so it may be a title
	for number := range min(len(lines), maxTitleLines) {
		for _, delimiter := range ",;\t| " {
			h, fitsNext, ok := candidate(m, lines, number, delimiter)
			switch complete := h.isComplete(m); {
			case !ok:
			case complete && (h.known >= 2 || h.isMadeUp):
				return h, true
			case complete && h.known == 1 && fitsNext:
				weak = append(weak, h)
			case h.isNearerThan(nearest, number+1 < len(lines) && startsAsNumber.MatchString(lines[number+1])):
				nearest = h
			}
		}
	}
	if len(weak) > 0 {
		return slices.MaxFunc(weak, func(a, b header) int { return len(a.names) - len(b.names) }), true
	}
	return nearest, len(nearest.names) > 0 && nearest.isComplete(m)
}

func (h *header) isComplete(m *mapping) bool {
	return m.describesItems(&h.given) && m.unmatched(&h.given) == nil
}

// isNearerThan prefers more known names, and then more names. A lone name counts only above a lone number.
func (h *header) isNearerThan(other header, isAboveNumber bool) bool {
	if h.known != other.known {
		return h.known > other.known
	}
	return len(h.names) > len(other.names) && (len(h.names) > 1 || isAboveNumber) && !hasNumber(h.names)
}

// lack says why a header is not enough.
func (h *header) lack(m *mapping) string {
	if len(h.names) == 0 {
		return "no header names the columns; add a line like id,w,f or id,signal_dbm,min_snr_db, " +
			"or name them by their places, as with --column w=#1 --column f=#2"
	}
	lead := "the header lacks a column"
	for _, pair := range sizePairs {
		if has := h.given[pair[0]] != nil; has != (h.given[pair[1]] != nil) && m.unmatched(&h.given) == nil {
			if !has {
				pair[0], pair[1] = pair[1], pair[0]
			}
			lead = fmt.Sprintf("the header has %s but no %s column", pair[0], pair[1])
		}
	}
	return lead + ": " + m.advise(h.names, &h.given)
}

func (h *header) usage(m *mapping) string {
	var unused []string
	for i, name := range h.names {
		if h.columns[i] == nil {
			unused = append(unused, name)
		}
	}
	return m.usage(slices.Concat(h.columns...), unused)
}
