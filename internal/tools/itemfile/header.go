package itemfile

import (
	"cmp"
	"encoding/csv"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/fragpack/fragpack/internal/core/spelling"
)

// maxTitleLines is how far down the header may be.
const maxTitleLines = 100

// header is a line that may name a table's columns.
type header struct {
	line      int // from 0
	delimiter rune
	names     []string
	columns   [][]*source // by place; nil for one that is not used
	given     sourceSet
	known     int   // columns that are used
	clash     error // of two columns for one field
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
	return names
}

func readHeader(m *mapping, line string, number int, delimiter rune) header {
	h := header{line: number, delimiter: delimiter, names: splitLine(line, delimiter)}
	for _, name := range h.names {
		// A name that the user gives may be spelled loosely, if no column has it exactly.
		sources := m.sources(name, func(to string) bool {
			return to == name ||
				(spelling.Fold(to) != "" && spelling.Fold(to) == spelling.Fold(name) && !slices.Contains(h.names, to))
		})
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

// findHeader returns the first line that names enough columns. If there is none, it
// returns the one that comes nearest, which may have no names.
func findHeader(m *mapping, lines []string) (nearest header, ok bool) {
	var weak []header // complete only by constants, so it may be a title
	for number, line := range lines[:min(len(lines), maxTitleLines)] {
		for _, delimiter := range ",;\t| " {
			h := readHeader(m, line, number, delimiter)
			fitsNext := number+1 < len(lines) && len(splitLine(lines[number+1], delimiter)) == len(h.names)
			isMapped := m.columns != sourceSet{} && m.unmatched(&h.given) == nil
			if delimiter == ' ' && h.known < len(strings.Fields(line)) && (!isMapped || !fitsNext) {
				continue // a title that mentions weight and fragility
			}
			switch complete := m.describesItems(&h.given) && m.unmatched(&h.given) == nil; {
			case complete && h.known >= 2:
				return h, true
			case complete && h.known == 1 && fitsNext:
				weak = append(weak, h)
			case h.known > nearest.known, h.known == nearest.known && len(h.names) > max(len(nearest.names), 1) &&
				!slices.ContainsFunc(h.names, startsAsNumber.MatchString):
				nearest = h
			}
		}
	}
	if len(weak) > 0 {
		return slices.MaxFunc(weak, func(a, b header) int { return len(a.names) - len(b.names) }), true
	}
	return nearest, len(nearest.names) > 0 && m.describesItems(&nearest.given) && m.unmatched(&nearest.given) == nil
}

// lack says why a header is not enough.
func (h header) lack(m *mapping) string {
	if len(h.names) == 0 {
		return "no header names the columns; add a line like id,w,f or id,signal_dbm,min_snr_db"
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

func (h header) usage(m *mapping) string {
	var unused []string
	for i, name := range h.names {
		if h.columns[i] == nil {
			unused = append(unused, name)
		}
	}
	return m.usage(slices.Concat(h.columns...), unused)
}
