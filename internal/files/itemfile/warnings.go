package itemfile

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/fragpack/fragpack/codec"
)

// lineList counts some rows, and keeps the lines of the first.
type lineList struct {
	count, last int
	first       []string
}

func (l *lineList) add(line int) {
	if line == l.last { // one line of JSON may hold many records
		return
	}
	l.count, l.last = l.count+1, line
	if l.count <= maxListed {
		l.first = append(l.first, strconv.Itoa(line))
	}
}

func (l *lineList) String() string {
	switch {
	case l.count == 1:
		return "line " + l.first[0]
	case l.count > maxListed:
		return fmt.Sprintf("lines %s and %s more", list(l.first), humanize.Comma(int64(l.count-maxListed)))
	}
	return "lines " + list(l.first)
}

// warnings gathers the rows that are packed, though perhaps not as their writer meant.
type warnings struct {
	implausible, noID, noCell lineList
	anyID, anyCell            bool
	// Of ids and of cells: whether any is a whole number like 3, and like 3.0.
	plain, pointed [2]bool
	cells          cellWarnings
}

// No receiver measures a power outside these. Modems write values such as 0, 99, 255 or -999 for "not known".
const weakestDBm, strongestDBm = -200, 0

func (d *warnings) note(row *Row, otherCells []otherCell) {
	if row.Reason != "" {
		return
	}
	d.cells.note(row.Cell, row.Line, otherCells)
	isOdd := func(dBm codec.Optional[float64]) bool {
		return dBm.Set && (dBm.Value <= weakestDBm || dBm.Value >= strongestDBm)
	}
	if isOdd(row.SignalDBm) || isOdd(row.NoiseDBm) {
		d.implausible.add(row.Line)
	}
	if row.Unnamed {
		d.noID.add(row.Line)
	}
	if row.Cell == "" && !row.Replayed {
		d.noCell.add(row.Line)
	}
	for i, text := range [...]string{row.ID, row.Cell} {
		digits, pointed := strings.CutSuffix(text, ".0")
		if digits != "" && strings.Trim(digits, "0123456789") == "" {
			d.plain[i], d.pointed[i] = d.plain[i] || !pointed, d.pointed[i] || pointed
		}
	}
	d.anyID, d.anyCell = d.anyID || !row.Unnamed, d.anyCell || row.Cell != ""
}

func (d *warnings) notices(updates bool) (lines []string) {
	if updates && !d.anyID && d.noID.count > 0 {
		lines = append(lines,
			"no row has an id, so none is an update; name the ids with --column id=NAME or, for one device, give --set id=phone")
	}
	for i, what := range []string{"ids", "cells"} {
		if d.plain[i] && d.pointed[i] {
			lines = append(lines, "some "+what+
				" are written like 3 and some like 3.0, as pandas does beside a blank; those count as different")
		}
	}
	if d.implausible.count > 0 {
		lines = append(lines, fmt.Sprintf(`%s: a power of %d dBm or more, or %d or less, was taken as it stands, `+
			`though modems write such values for "not known"`, &d.implausible, strongestDBm, weakestDBm))
	}
	if d.anyID && d.noID.count > 0 {
		lines = append(lines, d.noID.String()+": no id, though other rows have one; each is an item of its own")
	}
	if d.anyCell && d.noCell.count > 0 {
		lines = append(lines, d.noCell.String()+": no cell, though other rows have one; those share a cell without a name")
	}
	return append(lines, d.cells.notices()...)
}
