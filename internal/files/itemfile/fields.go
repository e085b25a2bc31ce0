package itemfile

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/spelling"
)

// fields is one row's text, whatever the format. An empty field is absent.
type fields struct {
	values     [spelling.Count]string
	sources    [spelling.Count]*source // nil where the format has no names
	fault      string                  // why the row as a whole cannot be read
	invalid    string                  // why one of its values cannot be used
	mobile     bool
	first      string // a table's first field
	otherCells []otherCell
}

// wholeNumber also reads one that is written as a float, as long as that is exact.
func wholeNumber(text string) (uint64, error) {
	if x, err := strconv.ParseFloat(text, 64); err == nil && strings.ContainsAny(text, ".eE") {
		text, _ = spelling.WholeFloat(x)
	}
	return strconv.ParseUint(text, 10, 64)
}

func (f *fields) set(from *source, text string) {
	f.values[from.Field], f.sources[from.Field] = text, from
}

// number reads a field in its own unit.
func (f *fields) number(c spelling.Field, n *numbers, line int) (float64, error) {
	from := f.sources[c]
	if from != nil && from.isConstant { // it shows nothing of the file's decimal mark
		n = &numbers{mark: '.'}
	}
	value, err := n.parse(f.values[c], line)
	if err != nil || from == nil || from.convert == nil {
		return value, err
	}
	value = from.convert(value)
	if math.IsNaN(value) || math.IsInf(value, 0) {
		return 0, fmt.Errorf("which must be positive in the unit of %q", from.name)
	}
	return value, nil
}

// record returns the row's request, or false for an event that changed nothing.
func (f *fields) record(n *numbers, line int) (r codec.Record, isRequest bool) {
	r.ID, r.Cell = f.values[spelling.ID], f.values[spelling.Cell]
	if f.fault != "" {
		r.Reason, r.Detail = codec.Malformed, f.fault
		return r, true
	}
	reject := func(detail string) { r.Reason, r.Detail = codec.Invalid, cmp.Or(r.Detail, detail) }
	if f.invalid != "" {
		reject(f.invalid)
	}
	switch codec.Kind(strings.ToLower(f.values[spelling.Kind])) {
	case codec.Duplicate, codec.Rejected:
		return r, false
	case codec.Released:
		r.Op = codec.Release
	case codec.Updated:
		r.Op = codec.Update
	case codec.Assigned, codec.Live:
	}
	switch op := f.values[spelling.Op]; strings.ToLower(op) {
	case "", "assign":
	case "release":
		r.Op = codec.Release
	case "update":
		r.Op = codec.Update
	case "report":
		r.Op = codec.Report
	default:
		reject(fmt.Sprintf("op is %.40q; use assign, update or release, or under --mobile report", op))
	}
	number := func(c spelling.Field) codec.Optional[float64] {
		if f.values[c] == "" {
			return codec.Optional[float64]{}
		}
		value, err := f.number(c, n, line)
		if err != nil {
			reject(fmt.Sprintf("%s is %.40q, %v", c, f.values[c], err))
		} else if (c == spelling.W || c == spelling.F) && value <= 0 {
			reject(fmt.Sprintf("%s is %g but must be positive", c, value))
		}
		return codec.Some(value)
	}
	r.W, r.F = number(spelling.W).Value, number(spelling.F).Value
	r.SignalDBm, r.MinSNRDB, r.NoiseDBm = number(spelling.Signal), number(spelling.MinSNR), number(spelling.Noise)
	if least := f.sources[spelling.MinSNR]; r.Op == codec.Report && !r.SignalDBm.Set && least != nil && least.isConstant {
		r.MinSNRDB, r.NoiseDBm = codec.Optional[float64]{}, codec.Optional[float64]{} // it only renews
	}
	// As on the bus, -1 leaves it to the classifier whether a bad budget is a fault.
	if text := f.values[spelling.MaxBins]; text != "" {
		r.MaxBins = codec.Some(-1)
		if budget, err := strconv.ParseFloat(text, 64); !errors.Is(err, strconv.ErrSyntax) &&
			budget >= 0 && budget == math.Trunc(budget) {
			r.MaxBins.Value = int(min(budget, math.MaxInt32))
		}
	}
	if text := f.values[spelling.ItemSeq]; text != "" && f.mobile {
		var err error
		r.ItemSeq, err = wholeNumber(text)
		if err != nil {
			reject(fmt.Sprintf("item_seq is %.40q, but must be a whole number from 0 to 2^64-1", text))
		}
	}
	// A class holds only under the r that gave it, so it is the last resort.
	if r.Op == codec.Release && r.F == 0 && !r.SignalDBm.Set {
		class := number(spelling.Class)
		if class.Value != math.Trunc(class.Value) || math.Abs(class.Value) > math.MaxInt32 {
			reject("class must be a whole number")
		}
		r.Class = codec.Optional[int]{Value: int(class.Value), Set: class.Set}
	}
	return r, true
}
