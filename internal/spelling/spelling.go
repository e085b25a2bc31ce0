// Package spelling knows how people and programs write a request's fields. The
// bus's decoder and the file reader share it, so that they agree.
package spelling

import (
	"math"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"
)

// Field is one of a request's fields.
type Field uint8

// The fields.
const (
	None Field = iota
	ID
	Cell
	Op
	Kind // of an event that is replayed from a file
	W
	F
	Signal
	MinSNR
	Noise
	Class
	MaxBins
	Ref
	ItemSeq
	Time // of a row in a file
	Date // for a time that has none
	Count
)

// fields has each field's exact key, and the other names that mean it, folded. Those in inFiles count only in a file.
var fields = [Count]struct{ key, anywhere, inFiles string }{
	ID: {"id", "id", "ue ueid user userid deviceid devid deveui deviceeui itemid subscriberid terminalid imsi imei"},
	Cell: {"cell", "cell", "cellid cellname cellidentity cellno cellnumber servingcell servingcellid " +
		"servingcellidentity cid eci ecgi nci ncgi basestation basestationid gateway gatewayid gatewayeui"},
	Op:      {"op", "op", ""},
	Kind:    {"kind", "", "kind"},
	W:       {"w", "w weight weightw", ""},
	F:       {"f", "f fragility fragilityf", ""},
	Signal:  {"signal_dbm", "signal", ""},
	MinSNR:  {"min_snr_db", "minsnr minimumsnr", ""},
	Noise:   {"noise_dbm", "", "noise"},
	Class:   {"class", "class", ""},
	MaxBins: {"max_bins", "maxbins", ""},
	Ref:     {"ref", "ref", ""},
	ItemSeq: {"item_seq", "", "itemseq"},
	Time:    {key: "time"}, // see ReadTime
	Date:    {key: "date"},
}

// String returns the field's exact key.
func (f Field) String() string { return fields[f].key }

// HasUnit reports whether the field is a quantity.
func (f Field) HasUnit() bool { return (W <= f && f <= Noise) || f == Time }

// Name is what a key or a column's name means.
type Name struct {
	Field Field
	Unit  string // as [UnitOf] gives it
	// FileOnly marks a name that a program may well use for something of its own,
	// in a request that is whole without it.
	FileOnly bool
}

// maxNameBytes is the longest name that can mean a field.
const maxNameBytes = 64

// names holds every known name, folded.
var names = func() map[string]Name {
	all := map[string]Name{}
	add := func(field Field, fileOnly bool, list string) {
		for name := range strings.FieldsSeq(list) {
			all[name] = Name{Field: field, FileOnly: fileOnly}
			if field != Signal && field != MinSNR && field != Noise {
				continue
			}
			for _, unit := range knownUnits {
				all[name+unit], all[name+"in"+unit] = Name{Field: field, Unit: unit}, Name{Field: field, Unit: unit}
			}
		}
	}
	for field, row := range fields {
		add(Field(field), false, row.anywhere)
		add(Field(field), true, row.inFiles)
	}
	return all
}()

// Read ignores case, spaces and punctuation, but not a unit: "Min SNR (dB)" is
// min_snr_db in dB, and "Signal (%)" is signal_dbm in %.
func Read(name string) Name {
	if len(name) > maxNameBytes {
		return Name{}
	}
	name = normalize(name)
	var buf [maxNameBytes]byte
	base, unit := splitUnit(name)
	n, known := names[string(appendFolded(buf[:0], base))]
	switch {
	case unit == "":
	case !known && unit != "%":
		return names[string(appendFolded(buf[:0], name))]
	case n.Field <= Kind && (unit == "%" || n.FileOnly): // "Cell %" and "User (count)" name no cell or user
		return Name{}
	case known && names[unit].Field != n.Field: // "Weight (w)" only repeats itself
		n.Unit, n.FileOnly = unit, n.FileOnly && n.Field != Noise
	}
	// Databases mark their own keys so.
	n.FileOnly = n.FileOnly || (known && strings.ContainsRune("_$@", rune(name[0])))
	return n
}

// Fold keeps a name's letters and digits, in lower case.
func Fold(name string) string { return string(appendFolded(nil, normalize(name))) }

func appendFolded(dst []byte, name string) []byte {
	for _, r := range name {
		if r == 'μ' {
			r = 'u'
		}
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			dst = utf8.AppendRune(dst, unicode.ToLower(r))
		}
	}
	return dst
}

func normalize(name string) string {
	if norm.NFKC.QuickSpanString(name) == len(name) {
		return name
	}
	return norm.NFKC.String(name)
}

// maxExactFloat is the last whole number up to which a float64 holds them all.
const maxExactFloat = 1 << 53

// WholeFloat returns the id or cell that a float stands for. JavaScript's encoders write large whole numbers so.
func WholeFloat(x float64) (text string, ok bool) {
	if x != math.Trunc(x) || math.Abs(x) > maxExactFloat {
		return "", false
	}
	return strconv.FormatInt(int64(x), 10), true
}
