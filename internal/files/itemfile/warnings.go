package itemfile

import (
	"cmp"
	"fmt"
	"regexp"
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
	implausible, noID, noCell, comments lineList
	anyID, anyCell                      bool
	// Of ids and of cells: whether any is a whole number like 3, and like 3.0.
	plain, pointed [2]bool
	cells          cellWarnings

	rounded      lineList
	firstRounded string
	ids          map[string]bool // of the first rows
	idRows       int
}

// isRounded reports whether a name looks like a number that has lost digits in a spreadsheet. That shows it
// with an exponent, or keeps 15 digits and writes zeros for the rest.
func isRounded(name string) bool {
	return (len(name) > 16 || strings.Contains(name, "+")) && roundedNumber.MatchString(name)
}

var roundedNumber = regexp.MustCompile(`^(?:\d(?:[.,]\d+)?[eE]\+\d+|[1-9]\d{14}00+(?:\.0)?)$`)

func (d *warnings) noteID(id string) {
	if d.ids == nil {
		d.ids = map[string]bool{}
	}
	d.idRows++
	if !d.ids[id] {
		d.ids[strings.Clone(id)] = true
	}
}

// No receiver measures a power outside these. Modems write values such as 0, 99, 255 or -999 for "not known".
const weakestDBm, strongestDBm = -200, 0

func isImplausible(dBm float64) bool { return dBm <= weakestDBm || dBm >= strongestDBm }

// note is told whether later rows of an id are meant to update it.
func (d *warnings) note(row *Row, otherCells []otherCell, updates bool) {
	if row.Reason != "" {
		return
	}
	d.cells.note(row.Cell, row.Line, otherCells)
	isOdd := func(dBm codec.Optional[float64]) bool { return dBm.Set && isImplausible(dBm.Value) }
	if isOdd(row.SignalDBm) || isOdd(row.NoiseDBm) {
		d.implausible.add(row.Line)
	}
	if row.Unnamed {
		d.noID.add(row.Line)
	} else if updates && d.idRows < maxWatchedCells && !row.Replayed && row.Op != codec.Release {
		d.noteID(row.ID)
	}
	if row.Cell == "" && !row.Replayed {
		d.noCell.add(row.Line)
	}
	for i, text := range [...]string{row.ID, row.Cell} {
		if isRounded(text) {
			d.rounded.add(row.Line)
			d.firstRounded = cmp.Or(d.firstRounded, text)
		}
		digits, pointed := strings.CutSuffix(text, ".0")
		if digits != "" && strings.Trim(digits, "0123456789") == "" {
			d.plain[i], d.pointed[i] = d.plain[i] || !pointed, d.pointed[i] || pointed
		}
	}
	d.anyID, d.anyCell = d.anyID || !row.Unnamed, d.anyCell || row.Cell != ""
}

func (d *warnings) notices(updates bool) (lines []string) {
	const nameThem = "name the devices' ids with --column id=NAME or, if a file is of one device, give --id-from-file"
	switch ids := len(d.ids); {
	case updates && !d.anyID && d.noID.count > 0:
		lines = append(lines, "no row has an id, so none is an update; "+nameThem)
	case ids > 2 && ids == d.idRows:
		lines = append(lines, "no id comes twice, so each row is a user of its own; if the ids only count rows, "+nameThem)
	case ids > 2 && 2*ids >= d.idRows: // a packet may be logged twice, or heard by two gateways
		lines = append(lines, fmt.Sprintf("the first %d rows have %d ids, each a user; if those only count packets, %s",
			d.idRows, ids, nameThem))
	}
	if d.comments.count > 0 {
		lines = append(lines, d.comments.String()+": passed over as a comment, though it has a field for each column; "+
			"to keep such a row, put its first field in quotes")
	}
	if d.rounded.count > 0 {
		lines = append(lines, fmt.Sprintf("%s: an id or a cell such as %.40q seems rounded by a spreadsheet, so "+
			"different ones may count as one; export that column as text", &d.rounded, d.firstRounded))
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
