package itemfile

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize/english"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/spelling"
)

// mapping is what the user says of where each field comes from.
type mapping struct {
	columns, constants [spelling.Count]*source // nil where the user says nothing
	values             [spelling.Count]string  // of the constants
	units              [spelling.Count]string  // by --unit, folded
	readsTime          bool
	takesDevice        bool // as the id, since the file has no other name for that
}

// source is a column, a key or a constant that gives a field.
type source struct {
	spelling.Name
	name       string                // as the file or the user writes it
	convert    func(float64) float64 // nil if the values are in the field's own unit
	isConstant bool
}

func newMapping(o Options) (*mapping, error) {
	m := &mapping{readsTime: o.Clock != NoClock}
	if o.IDFromFile {
		m.constants[spelling.ID] = &source{Name: spelling.Name{Field: spelling.ID}, name: "--id-from-file", isConstant: true}
	}
	for i, entry := range slices.Concat(o.Columns, o.Constants) {
		flag, isConstant := "--column", i >= len(o.Columns)
		if isConstant {
			flag = "--set"
		}
		key, text, ok := strings.Cut(entry, "=")
		name := readField(key)
		field := name.Field
		switch {
		case !ok || (text == "" && !isConstant):
			return nil, fmt.Errorf("%s %q is not FIELD=TEXT; write it like --column signal_dbm=RSRP, "+
				"or --set min_snr_db=-14", flag, entry)
		case field == spelling.None || field == spelling.Ref || !name.IsOwnUnit():
			return nil, fmt.Errorf("%s names no field with %q; use %s", flag, key, fieldKeys())
		case (field == spelling.Time || field == spelling.Date) && !m.readsTime:
		case m.has(field):
			return nil, fmt.Errorf("--column, --set and --id-from-file give %s twice; remove one", field)
		case isConstant:
			m.constants[field], m.values[field] = &source{Name: name, name: entry, isConstant: true}, text
		default:
			m.columns[field] = &source{Name: name, name: text}
		}
	}
	return m, cmp.Or(m.takeUnits(o.Units), m.checkConstants(), m.checkWildcards())
}

// checkWildcards refuses a * that has no signal to choose an element by.
func (m *mapping) checkWildcards() error {
	strength := cmp.Or(m.columns[spelling.Signal], m.columns[spelling.W], &source{})
	for _, column := range m.columns {
		if column == nil {
			continue
		}
		if end := strings.LastIndex(column.name+".", ".*."); end >= 0 &&
			!strings.HasPrefix(strength.name, column.name[:end+2]) {
			return fmt.Errorf("the * in %q takes the element with the strongest signal, "+
				"so also give --column 'signal_dbm=%s.NAME'",
				column.name, column.name[:end+2])
		}
		if array, _, ok := strings.Cut(strength.name, ".*"); ok && strings.HasPrefix(column.name, array+".") &&
			!strings.HasPrefix(column.name, array+".*") {
			return fmt.Errorf("%q needs the * too, since %q reads only the strongest element", column.name, strength.name)
		}
	}
	return nil
}

func fieldKeys() string {
	var keys []string
	for field := spelling.ID; field < spelling.Count; field++ {
		if field != spelling.Kind && field != spelling.Ref {
			keys = append(keys, field.String())
		}
	}
	return english.WordSeries(keys, "or")
}

// readField reads the FIELD of a flag.
func readField(key string) spelling.Name {
	return cmp.Or(spelling.Read(key), spelling.Name{Field: spelling.ReadTime(key).Field})
}

func (m *mapping) takeUnits(entries []string) error {
	for _, entry := range entries {
		key, text, _ := strings.Cut(entry, "=")
		name := spelling.Name{Field: readField(key).Field, Unit: spelling.FoldUnit(text)}
		isSize := name.Field == spelling.W || name.Field == spelling.F
		isKnown := name.IsOwnUnit() || name.Converter() != nil || (name.Field == spelling.Time && timeUnits[name.Unit] != 0)
		if !name.Field.HasUnit() || name.Unit == "" || (!isSize && !isKnown) {
			return fmt.Errorf("--unit %q is no field with a unit that it can have; write it like signal_dbm=dBm, "+
				"signal_dbm=mW, min_snr_db=linear, time=ms or time=serial", entry)
		}
		m.units[name.Field] = name.Unit
	}
	return nil
}

// positionOf returns the place that a --column names as #N, from 1, or 0.
func positionOf(name string) int {
	digits, ok := strings.CutPrefix(name, "#")
	if place, err := strconv.Atoi(digits); ok && err == nil && place > 0 {
		return place
	}
	return 0
}

// lastPosition returns the highest place that a --column names, or 0 if none does.
func (m *mapping) lastPosition() (last int) {
	for _, column := range m.columns {
		if column != nil {
			last = max(last, positionOf(column.name))
		}
	}
	return last
}

// lacking returns a --column for which a row has no value, or nil. It prefers one that the row cannot do without.
// A row that needs no size may lack that.
func (m *mapping) lacking(f *fields, op codec.Op) (lacked *source) {
	for field, column := range m.columns {
		isOptional := column == nil || column.Field == spelling.Op || column.Field == spelling.MaxBins ||
			((op == codec.Release || op == codec.Report) && column.Field.HasUnit() && column.Field != spelling.Time)
		if !isOptional && f.values[field] == "" && (lacked == nil || !lacked.isVital()) {
			lacked = column
		}
	}
	return lacked
}

func (s *source) isVital() bool { return s.Field.HasUnit() && s.Field != spelling.Noise }

func (m *mapping) checkConstants() error {
	var f fields
	m.fill(&f)
	if r, _ := f.record(&numbers{}, 0); r.Reason != "" || r.MaxBins.Value < 0 {
		return fmt.Errorf("--set: %s", cmp.Or(r.Detail, "max_bins must be a whole number, 0 or more"))
	}
	return nil
}

func (m *mapping) has(field spelling.Field) bool {
	return m.columns[field] != nil || m.constants[field] != nil
}

// fill gives a row the constants.
func (m *mapping) fill(f *fields) {
	for field, constant := range m.constants {
		if constant != nil {
			f.set(constant, m.values[field])
		}
	}
}

// sources returns the fields that a column or a key gives. That is those that the
// user has mapped to it, or else the one that its name means, unless the user gives that.
func (m *mapping) sources(name string, isMapped func(to string) bool) (found []*source) {
	for _, column := range m.columns {
		if column != nil && isMapped(column.name) {
			unit := spelling.UnitOf(name)
			if column.Field == spelling.Time {
				unit = spelling.TimeUnitOf(name)
			}
			found = append(found, m.newSource(name, spelling.Name{Field: column.Field, Unit: unit}))
		}
	}
	meaning := spelling.Read(name)
	if meaning.Field == spelling.None && m.readsTime {
		meaning = spelling.ReadTime(name)
	}
	if m.takesDevice && isDevice(name) {
		meaning = spelling.Name{Field: spelling.ID, FileOnly: true}
	}
	if found == nil && meaning.Field != spelling.None && meaning.Field != spelling.Ref && !m.has(meaning.Field) {
		found = append(found, m.newSource(name, meaning))
	}
	return found
}

// isDevice is for a name that is the id only where no other is. Elsewhere it tends to be a model of phone.
func isDevice(name string) bool { return spelling.Fold(name) == "device" }

func (m *mapping) newSource(name string, meaning spelling.Name) *source {
	meaning.Unit = cmp.Or(m.units[meaning.Field], meaning.Unit)
	if meaning.Field == spelling.Date && m.units[spelling.Time] == serial {
		meaning.Unit = serial
	}
	return &source{Name: meaning, name: name, convert: meaning.Converter()}
}

// sourceSet holds what gives each field, in a table or in one JSON record.
type sourceSet = [spelling.Count]*source

// errTwo is about two candidates for one field. Noun is "columns" or "keys".
func errTwo(noun string, first, second *source) error {
	if first.name == second.name {
		return fmt.Errorf("two %s both mean %s, and both are named %q; remove or rename one", noun, first.Field, first.name)
	}
	return fmt.Errorf("two %s both mean %s: %q and %q; choose one, as with %s",
		noun, first.Field, first.name, second.name, columnFlag(first.Field, first.name))
}

// checkUnits refuses a unit that cannot be converted.
func checkUnits(given *sourceSet) error {
	for _, field := range []spelling.Field{spelling.Signal, spelling.MinSNR, spelling.Noise} {
		if s := given[field]; s != nil && !s.IsOwnUnit() && s.convert == nil {
			want, own := "dBm, dBW, W, mW, µW, nW, pW or fW", "dBm"
			if field == spelling.MinSNR {
				want, own = "dB, or be linear", "dB"
			}
			return fmt.Errorf("%q has the unit %q, and %s must be in %s; if the name is wrong, give --unit %[3]s=%[5]s; "+
				"or name another with --column %[3]s=NAME, or leave it out with --set %[3]s=", s.name, s.Unit, field, want, own)
		}
	}
	w, f := given[spelling.W], given[spelling.F]
	for _, s := range []*source{w, f} {
		if s != nil && strings.HasPrefix(s.Unit, "db") {
			return fmt.Errorf("%q has the unit %q, and loads cannot be added in decibels; for a radio user, "+
				"give signal_dbm and min_snr_db", s.name, s.Unit)
		}
	}
	// "item_w" is not in watts.
	if w == nil || f == nil || w.isConstant || f.isConstant || (w.Unit == "w" && f.Unit == "") {
		return nil
	}
	if w.Unit != f.Unit {
		return fmt.Errorf("%q and %q must have the same unit, since a load is compared with a fragility", w.name, f.name)
	}
	return nil
}

var sizePairs = [][2]spelling.Field{{spelling.W, spelling.F}, {spelling.Signal, spelling.MinSNR}}

// gives reports whether a field has a source, or a constant that is not empty.
func (m *mapping) gives(given *sourceSet, field spelling.Field) bool {
	return m.values[field] != "" || (given[field] != nil && !given[field].isConstant)
}

// describesItems reports whether there is enough to give an item its size.
func (m *mapping) describesItems(given *sourceSet) bool {
	return slices.ContainsFunc(sizePairs, func(pair [2]spelling.Field) bool {
		return m.gives(given, pair[0]) && m.gives(given, pair[1])
	})
}

// unmatched returns a --column that has found nothing, or nil.
func (m *mapping) unmatched(given *sourceSet) *source {
	for field, column := range m.columns {
		if column != nil && given[field] == nil {
			return column
		}
	}
	return nil
}
