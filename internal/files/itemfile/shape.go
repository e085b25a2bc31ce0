package itemfile

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/fragpack/fragpack/internal/spelling"
)

// This file learns from the lines under a header what the header itself does not say.

var bracketedWord = regexp.MustCompile(`^[\[(][^\d\])]`)

// isUnitRow reports whether some cells give units in the place of a row's numbers.
func isUnitRow(cells []string) bool {
	return !slices.ContainsFunc(cells, startsAsNumber.MatchString) && slices.ContainsFunc(cells, func(cell string) bool {
		return spelling.IsUnit(cell) || bracketedWord.MatchString(cell)
	})
}

// takeUnits gives the columns the units of the row under the header, if it has those.
func (h *header) takeUnits(m *mapping, cells []string) error {
	if len(cells) > len(h.names) || !isUnitRow(cells) {
		return nil
	}
	if h.delimiter == ' ' && len(cells) < len(h.names) {
		return nil // they cannot be told to their columns, so the row is rejected as a short one
	}
	h.units = cells
	for i, cell := range cells {
		for _, s := range h.columns[i] {
			switch unit := spelling.FoldUnit(cell); {
			case unit == "" || !s.Field.HasUnit() || m.units[s.Field] != "":
			case s.Unit != "" && s.Unit != unit && s.Field != spelling.Time:
				return fmt.Errorf("%q has the unit %q in the row below it; say which is right with --unit %s=UNIT",
					s.name, cell, s.Field)
			default:
				s.Unit = unit
				s.convert = s.Converter()
			}
		}
	}
	return nil
}

var pointedNumber = regexp.MustCompile(`^[+-]?\d+\.\d+$`)

// measure finds how many fields a row has, and whether the columns are aligned.
func (h *header) measure(headerLine string, lines []string) {
	widths, showsPoint := map[int]int{}, false
	if h.delimiter == ' ' && !h.isMadeUp {
		h.spans = spansOf(headerLine)
	}
	for _, line := range lines {
		cells := h.split(line)
		if len(cells) == 0 || strings.HasPrefix(cells[0], "#") ||
			slices.Equal(cells, h.names) || slices.Equal(cells, h.units) {
			continue
		}
		for len(cells) > len(h.names) && cells[len(cells)-1] == "" {
			cells = cells[:len(cells)-1]
		}
		widths[len(cells)]++
		showsPoint = showsPoint || slices.ContainsFunc(cells, pointedNumber.MatchString)
		if len(cells) == len(h.names) && h.spans != nil && align(line, h.spans) == nil {
			h.spans = nil
		}
	}
	// Fields beyond the names are the logger's own only if no row lacks them. Among commas they may be fractions.
	h.width = len(h.names)
	if len(widths) > 0 && widths[h.width] == 0 && (h.delimiter != ',' || showsPoint) {
		usual := slices.MaxFunc(slices.Sorted(maps.Keys(widths)), func(a, b int) int { return widths[a] - widths[b] })
		h.width = max(h.width, usual)
	}
}

func (h *header) split(line string) []string {
	cells := splitLine(line, h.delimiter)
	if h.delimiter == ' ' {
		return tidySpaced(cells, len(h.names))
	}
	return cells
}
