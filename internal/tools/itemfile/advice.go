package itemfile

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core/spelling"
	"github.com/fragpack/fragpack/internal/human"
)

// maxListed is how many names or lines a message lists.
const maxListed = 40

func list(items []string) string {
	if len(items) > maxListed {
		return fmt.Sprintf("%s and %d more", strings.Join(items[:maxListed], ", "), len(items)-maxListed)
	}
	return strings.Join(items, ", ")
}

// quoteAll keeps a file's text from passing for anything else on a terminal.
func quoteAll(names []string) (quoted []string) {
	for _, name := range names {
		if name != "" {
			quoted = append(quoted, fmt.Sprintf("%.80q", name))
		}
	}
	return quoted
}

var shellSafe = regexp.MustCompile(`^[\w.,:/@+-]+$`)

// columnFlag returns a flag as it can be pasted into a shell.
func columnFlag(field spelling.Field, name string) string {
	if shellSafe.MatchString(name) {
		return fmt.Sprintf("--column %s=%s", field, name)
	}
	if len(name) > 80 || strings.ContainsFunc(name, func(r rune) bool { return !unicode.IsPrint(r) }) {
		return fmt.Sprintf("--column %s=NAME", field)
	}
	return fmt.Sprintf("--column '%s=%s'", field, strings.ReplaceAll(name, "'", `'\''`))
}

// likelySignal matches the names of received power. No measurement is ever offered as
// min_snr_db, which is what a user needs, not what it has.
var likelySignal = regexp.MustCompile(`(?i)rsrp|rssi|rscp|rx.?(lev|power)|signal|level|dbm`)

// advise says what a file has, what it lacks, and which flags would mend that.
func (m *mapping) advise(names []string, given *sourceSet) string {
	found := "it has " + list(quoteAll(names))
	if column := m.unmatched(given); column != nil {
		return fmt.Sprintf("--column %s names %q, which is not there; %s", column.Field, column.name, found)
	}
	pair := sizePairs[1]
	if m.gives(given, spelling.W) || m.gives(given, spelling.F) {
		pair = sizePairs[0]
	}
	var flags []string
	for _, field := range []spelling.Field{spelling.ID, spelling.Cell} {
		if i := slices.IndexFunc(names, func(path string) bool { return endsIn(path, field) }); i >= 0 && !m.gives(given, field) {
			flags = append(flags, columnFlag(field, names[i]))
		}
	}
	remark := ""
	for _, field := range pair {
		switch likely := slices.IndexFunc(names, likelySignal.MatchString); {
		case m.gives(given, field):
		case field == spelling.MinSNR:
			flags, remark = append(flags, "--set min_snr_db=-14"), " (the least SNR that a user needs, not a measured one)"
		case field == spelling.Signal && likely >= 0:
			flags = append(flags, columnFlag(field, names[likely]))
		default:
			flags = append(flags, columnFlag(field, "NAME"))
		}
	}
	return fmt.Sprintf("%s; an item needs w and f, or signal_dbm and min_snr_db%s; say where they are, as with %s", found, remark, strings.Join(flags, " "))
}

// endsIn reports whether the last steps of a dotted path name a field.
func endsIn(path string, field spelling.Field) bool {
	for more := true; more; _, path, more = strings.Cut(path, ".") {
		if spelling.Read(path).Field == field {
			return true
		}
	}
	return false
}

// eventKeys are what a recording of events has beside a request's fields.
var eventKeys = strings.Fields("file seq bin from_bin ref reason detail arrival index cause expires_ms")

// usage describes which columns or keys were used. It is "" if all were, under their exact names.
func (m *mapping) usage(used []*source, unused []string) string {
	isRecording := slices.ContainsFunc(used, func(s *source) bool { return s.Field == spelling.Kind })
	plain := !slices.ContainsFunc(unused, func(name string) bool { return name != "" && (!isRecording || !slices.Contains(eventKeys, name)) })
	var parts []string
	for _, s := range used {
		part := fmt.Sprintf("%.80q as %s", s.name, s.Field)
		if s.name == s.Field.String() {
			part = s.name
		} else {
			plain = false
		}
		if s.convert != nil {
			part += " (converted)"
		}
		parts = append(parts, part)
	}
	if plain {
		return ""
	}
	for field, value := range m.values {
		if value != "" {
			parts = append(parts, fmt.Sprintf("%s = %.80q", spelling.Field(field), value))
		}
	}
	return fmt.Sprintf("used %s; not used: %s", cmp.Or(list(parts), "nothing"), cmp.Or(list(quoteAll(unused)), "none"))
}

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
		return fmt.Sprintf("lines %s and %s more", list(l.first), human.Count(l.count-maxListed))
	}
	return "lines " + list(l.first)
}

// doubts gathers the rows that are packed, though perhaps not as their writer meant.
type doubts struct {
	implausible, noID, noCell lineList
	anyID, anyCell            bool
}

// No receiver measures a power outside these. Modems write values such as 0, 99, 255 or -999 for "not known".
const weakestDBm, strongestDBm = -200, 0

func (d *doubts) note(row *Row) {
	if row.Reason != "" {
		return
	}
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
	d.anyID, d.anyCell = d.anyID || !row.Unnamed, d.anyCell || row.Cell != ""
}

func (d *doubts) notices() (lines []string) {
	if d.implausible.count > 0 {
		lines = append(lines, fmt.Sprintf(`%s: a power of %d dBm or more, or %d or less, was taken as it stands, though modems write such values for "not known"`,
			&d.implausible, strongestDBm, weakestDBm))
	}
	if d.anyID && d.noID.count > 0 {
		lines = append(lines, d.noID.String()+": no id, though other rows have one; each is an item of its own")
	}
	if d.anyCell && d.noCell.count > 0 {
		lines = append(lines, d.noCell.String()+": no cell, though other rows have one; those share a cell without a name")
	}
	return lines
}
