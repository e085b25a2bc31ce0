package itemfile

import (
	"cmp"
	"fmt"
	"math"
	"strconv"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"

	"github.com/fragpack/fragpack/codec"
)

type column int

const (
	unknownColumn column = iota
	idColumn
	cellColumn
	opColumn
	kindColumn // in the output of tail and pack
	wColumn    // numbers from here on
	fColumn
	signalColumn
	snrColumn
	noiseColumn
	classColumn
	maxBinsColumn
	columnCount
)

var columnNames = [columnCount]string{"", "id", "cell", "op", "kind", "w", "f", "signal_dbm", "min_snr_db", "noise_dbm", "class", "max_bins"}

var columnsByName = map[string]column{
	"id": idColumn, "cell": cellColumn, "op": opColumn, "kind": kindColumn, "class": classColumn, "maxbins": maxBinsColumn,
	"w": wColumn, "weight": wColumn, "weightw": wColumn, "f": fColumn, "fragility": fColumn, "fragilityf": fColumn,
	"signaldbm": signalColumn, "signal": signalColumn, "noisedbm": noiseColumn, "noise": noiseColumn,
	"minsnrdb": snrColumn, "minsnr": snrColumn, "minimumsnrdb": snrColumn, "minimumsnr": snrColumn,
}

// columnOf ignores case, spaces and punctuation: "Min SNR (dB)" is min_snr_db.
func columnOf(name string) column {
	return columnsByName[strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, norm.NFKC.String(name))]
}

// fields is one row's text, whatever the format. An empty field is absent.
type fields struct {
	values [columnCount]string
	fault  string // why the row as a whole cannot be read
}

// record returns the row's request, or false for an event that changed nothing.
func (f *fields) record(n *numbers, line int) (r codec.Record, isRequest bool) {
	r.ID, r.Cell = f.values[idColumn], f.values[cellColumn]
	if f.fault != "" {
		r.Reason, r.Detail = codec.Malformed, f.fault
		return r, true
	}
	reject := func(detail string) { r.Reason, r.Detail = codec.Invalid, cmp.Or(r.Detail, detail) }
	switch codec.Kind(strings.ToLower(f.values[kindColumn])) {
	case codec.Duplicate, codec.Rejected:
		return r, false
	case codec.Released:
		r.Op = codec.Release
	case codec.Updated:
		r.Op = codec.Update
	case codec.Assigned, codec.Live:
	}
	switch op := f.values[opColumn]; strings.ToLower(op) {
	case "", "assign":
	case "release":
		r.Op = codec.Release
	case "update":
		r.Op = codec.Update
	default:
		reject(fmt.Sprintf("op is %.40q; use assign, update or release", op))
	}
	number := func(c column) codec.Optional[float64] {
		if f.values[c] == "" {
			return codec.Optional[float64]{}
		}
		value, err := n.parse(f.values[c], line)
		if err != nil {
			reject(fmt.Sprintf("%s is %.40q, %v", columnNames[c], f.values[c], err))
		} else if (c == wColumn || c == fColumn) && value <= 0 {
			reject(fmt.Sprintf("%s is %g but must be positive", columnNames[c], value))
		}
		return codec.Some(value)
	}
	r.W, r.F = number(wColumn).Value, number(fColumn).Value
	r.SignalDBm, r.MinSNRDB, r.NoiseDBm = number(signalColumn), number(snrColumn), number(noiseColumn)
	// As on the bus, -1 leaves it to the classifier whether a bad budget is a fault.
	if text := f.values[maxBinsColumn]; text != "" {
		r.MaxBins = codec.Some(-1)
		if budget, err := strconv.ParseFloat(text, 64); err == nil && budget >= 0 && budget == math.Trunc(budget) {
			r.MaxBins.Value = int(min(budget, math.MaxInt32))
		}
	}
	// A class holds only under the r that gave it, so it is the last resort.
	if r.Op == codec.Release && r.F == 0 && !r.SignalDBm.Set {
		class := number(classColumn)
		if class.Value != math.Trunc(class.Value) || math.Abs(class.Value) > math.MaxInt32 {
			reject("class must be a whole number")
		}
		r.Class = codec.Optional[int]{Value: int(class.Value), Set: class.Set}
	}
	return r, true
}
