package itemfile

import (
	"errors"
	"fmt"
	"slices"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/pflag"
)

// ClockUse says whether a file's times are read.
type ClockUse uint8

// The uses of a clock.
const (
	NoClock       ClockUse = iota
	AnyClock               // if the file has one
	RequiredClock          // it is an error if the file has none
)

// Options decides what a file leaves open.
type Options struct {
	Encoding  string   // a WHATWG name; if empty, Unicode or else Windows-1252
	Decimal   string   // "point" or "comma"; if empty, whichever the file shows
	Columns   []string // each FIELD=NAME, where the name may be a dotted path in JSON
	Constants []string // each FIELD=VALUE
	Units     []string // each FIELD=UNIT
	DateOrder string   // "dmy" or "mdy"; if empty, whichever the file shows
	// SkipMissing passes over the rows that have no value for one of the Columns.
	SkipMissing bool
	IDFromFile  bool // each file is of one device, whose id is the path
	Clock       ClockUse
	// Updates asks whoever packs the rows to take a later one of a live id for an update.
	Updates bool
	// Mobile says that the rows are for mobile rules. A row with no op is then a report, and item_seq is read.
	Mobile bool
	Notice func(string) // hears of guesses, and of what is not used; may be nil
	// Described, if not nil, keeps the notices of which columns were used, so that files of one shape give only one.
	Described map[string]bool
}

// AddFlags binds the options to flags.
func (o *Options) AddFlags(flags *pflag.FlagSet) {
	flags.StringArrayVar(&o.Columns, "column", nil,
		"take a field from a column, its place, or a dotted path in JSON: `FIELD=NAME`, such as signal_dbm=RSRP or id=#1; "+
			"a * in a path takes the element with the strongest signal; may be repeated")
	flags.StringArrayVar(&o.Constants, "set", nil,
		"give a field one value in every row: `FIELD=VALUE`, such as min_snr_db=-14; may be repeated")
	flags.StringArrayVar(&o.Units, "unit", nil,
		"give a column's unit, whatever its name says: `FIELD=UNIT`, such as signal_dbm=dBm or time=ms; may be repeated")
	flags.BoolVar(&o.SkipMissing, "skip-missing", false, "pass over, and count, the rows that lack a --column")
	flags.BoolVar(&o.IDFromFile, "id-from-file", false, "take each file for one device, with its path as the id")
	flags.StringVar(&o.DateOrder, "date-order", "", "dmy or mdy, where a date like 05/06/2024 leaves it open")
	flags.BoolVar(&o.Updates, "updates", false, "by cell, take a later row of a live id for an update")
	flags.StringVar(&o.Encoding, "encoding", "",
		"code page of files that are not Unicode, such as windows-1251 (default windows-1252)")
	flags.StringVar(&o.Decimal, "decimal", "",
		"decimal mark of tables, point or comma, where a number like 1,234 leaves it open")
}

// Validate names an option that cannot work.
func (o Options) Validate() error {
	if _, ok := decimalMarks[o.Decimal]; !ok {
		return fmt.Errorf("decimal is %q; use point or comma", o.Decimal)
	}
	if o.DateOrder != "" && !slices.Contains(dateOrders, o.DateOrder) {
		return fmt.Errorf("date-order is %q; use dmy or mdy", o.DateOrder)
	}
	_, encodingErr := namedEncoding(o.Encoding)
	_, mappingErr := newMapping(o)
	return errors.Join(encodingErr, mappingErr)
}

// lackError is about a file that is empty, or in which nothing is at a --column.
type lackError struct {
	error
	lacks string
	rows  int // if that is known
}

// PassOver reports whether an error only means that SkipMissing passes over all of a file, and if so gives a notice.
// The caller must still fail if that is true of every file, since the column is then misspelt.
func (o Options) PassOver(path string, err error) bool {
	lack, ok := errors.AsType[lackError](err)
	if !ok || !o.SkipMissing {
		return false
	}
	what := "the file is"
	if lack.rows > 0 {
		what = english.Plural(lack.rows, "row", "")
	}
	o.Notice(fmt.Sprintf("%s: %s passed over, since it has no %s", path, what, lack.lacks))
	return true
}
