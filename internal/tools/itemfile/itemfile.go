// Package itemfile streams requests from files as people save them: BPPFI,
// CSV, TSV, JSON and JSON lines, told apart by their content.
package itemfile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/spf13/pflag"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core/spelling"
)

const (
	// sampleBytes is how much is looked at to find the format and the header.
	sampleBytes = 64 << 10
	// maxRowBytes bounds one row, so that a stray quote cannot swallow memory.
	maxRowBytes = 1 << 20
)

// Options settles what a file leaves open.
type Options struct {
	Encoding  string   // a WHATWG name; if empty, Unicode or else Windows-1252
	Decimal   string   // "point" or "comma"; if empty, whichever the file shows
	Columns   []string // each FIELD=NAME, where the name may be a dotted path in JSON
	Constants []string // each FIELD=VALUE
	// Updates asks whoever packs the rows to take a later one of a live id for an update.
	Updates bool
	// Mobile says that the rows are for mobile rules. Only then is item_seq read.
	Mobile bool
	Notice func(string) // hears of guesses, and of what is not used; may be nil
}

// AddFlags binds the options to flags.
func (o *Options) AddFlags(flags *pflag.FlagSet) {
	flags.StringArrayVar(&o.Columns, "column", nil,
		"take a field from a column, or a dotted path in JSON: `FIELD=NAME`, such as signal_dbm=RSRP; may be repeated")
	flags.StringArrayVar(&o.Constants, "set", nil,
		"give a field one value in every row: `FIELD=VALUE`, such as min_snr_db=-14; may be repeated")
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
	_, encodingErr := namedEncoding(o.Encoding)
	_, mappingErr := newMapping(o)
	return errors.Join(encodingErr, mappingErr)
}

// Row is a request and its line. Its Reason is set if it could not be read.
type Row struct {
	Line int
	codec.Record
	// Replayed marks a row of a recording, such as tail's. It may release an
	// item that arrived before the recording began.
	Replayed bool
	// Unnamed marks a row whose ID was made up from its place in the file.
	Unnamed bool
}

// A format yields the fields of each row, and io.EOF after the last.
type format interface {
	next(*fields) (line int, err error)
}

// Reader reads one file.
type Reader struct {
	Name            string
	Updates, Mobile bool // as in the options

	format  format
	mapping *mapping
	objects *objectReader // nil unless the file is JSON
	doubts  doubts
	finish  func() // gives the notices about the whole file, once
	numbers numbers
	file    io.Closer
	source  *counter
	size    int64
	items   int
	weight  float64 // of all rows so far
	notice  func(string)
}

// Open opens a file, or standard input for "-".
func Open(path string, stdin io.Reader, options Options) (*Reader, error) {
	if path == "-" {
		return New("standard input", stdin, options)
	}
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	r, err := New(path, f, options)
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	r.file = f
	if info, err := f.Stat(); err == nil {
		r.size = info.Size()
	}
	return r, nil
}

// New reads the start of in, and works out its format.
func New(name string, in io.Reader, options Options) (*Reader, error) {
	if options.Notice == nil {
		options.Notice = func(string) {}
	}
	r := &Reader{
		Name: name, Updates: options.Updates, Mobile: options.Mobile, notice: options.Notice,
		source:  &counter{Reader: in},
		numbers: numbers{mark: decimalMarks[options.Decimal]},
	}
	r.finish = sync.OnceFunc(r.summarize)
	var err error
	r.mapping, err = newMapping(options)
	if err != nil {
		return nil, err
	}
	decoded, err := decode(name, r.source, options)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	text := bufio.NewReaderSize(decoded, sampleBytes)
	sample, err := text.Peek(sampleBytes)
	if errors.Is(err, io.EOF) {
		err = nil
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	lines := strings.Split(string(sample), "\n")
	title := slices.IndexFunc(lines[:min(len(lines), maxTitleLines)], jsonStart.MatchString) // the lines above any JSON
	switch header, isTable := findHeader(r.mapping, lines); {
	case len(bytes.TrimSpace(sample)) == 0:
		err = errors.New("1: the file is empty")
	case bytes.IndexByte(sample, 0) >= 0:
		err = errors.New("1: this is not a text file; save a spreadsheet as CSV, and unpack an archive")
	case title >= 0 && (!isTable || title <= header.line):
		skipLines(text, lines[:title])
		r.objects = newObjectReader(r.mapping)
		r.format, r.numbers = newJSON(text, lines[title:], title, r.objects), numbers{mark: '.'}
		err = checkKeys(r.objects, lines[title:], title, len(sample) < sampleBytes)
	case isTable:
		r.format, err = newTable(text, lines, header, r.mapping, &r.numbers)
		if err == nil {
			r.tell(header.usage(r.mapping))
		}
	case looksLikeInstance(lines) || strings.EqualFold(filepath.Ext(name), ".bppfi"):
		r.format = &instance{lines: lineReader{in: text}}
		if len(options.Columns) > 0 {
			err = errors.New("1: a BPPFI file has no columns for --column to name")
		}
	default:
		err = fmt.Errorf("%d: %s", header.line+1, header.lack(r.mapping))
	}
	if err != nil {
		return nil, fmt.Errorf("%s:%w", name, err)
	}
	return r, nil
}

func skipLines(text *bufio.Reader, lines []string) {
	for _, line := range lines {
		_, _ = text.Discard(len(line) + 1) // it falls short only at the end of the file
	}
}

// Next returns the next row, or io.EOF. Any other error ends the file, and
// names the line.
func (r *Reader) Next() (Row, error) {
	for {
		var f fields
		line, err := r.format.next(&f)
		if errors.Is(err, io.EOF) {
			return Row{}, r.end(line)
		}
		if err != nil {
			return Row{}, fmt.Errorf("%s:%d: %w", r.Name, line, err)
		}
		r.mapping.fill(&f)
		f.mobile = r.Mobile
		record, isRequest := f.record(&r.numbers, line)
		if r.numbers.conflict != nil {
			return Row{}, fmt.Errorf("%s:%d: %w", r.Name, line, r.numbers.conflict)
		}
		if !isRequest || r.isTotal(&record, line) {
			continue
		}
		row := Row{line, record, f.values[spelling.Kind] != "", record.ID == "" && record.Op == codec.Assign}
		r.items++
		if row.Unnamed {
			row.ID = fmt.Sprint("item-", r.items)
		}
		r.doubts.note(&row)
		return row, nil
	}
}

// end returns io.EOF, unless the whole file has shown a fault.
func (r *Reader) end(line int) error {
	r.finish()
	if r.objects != nil {
		if err := r.objects.checkColumns(); err != nil {
			return fmt.Errorf("%s:%d: %w", r.Name, line, err)
		}
	}
	return io.EOF
}

func (r *Reader) tell(text string) {
	if text != "" {
		r.notice(r.Name + ": " + text)
	}
}

func (r *Reader) summarize() {
	if r.objects != nil {
		r.tell(r.objects.usage())
	}
	for _, text := range r.doubts.notices(r.Updates) {
		r.tell(text)
	}
}

var totalName = regexp.MustCompile(`(?i)^(grand )?(totals?|sum):?$`)

// isTotal spots the row that a spreadsheet adds below a table: it is named so,
// and holds the sum of the weights above it.
func (r *Reader) isTotal(record *codec.Record, line int) bool {
	if r.items > 1 && math.Abs(record.W-r.weight) < 0.001*r.weight &&
		(totalName.MatchString(record.ID) || totalName.MatchString(record.Cell)) {
		r.notice(fmt.Sprintf("%s:%d: passed over a row of totals", r.Name, line))
		return true
	}
	r.weight += record.W
	return false
}

// Progress returns the bytes read and the file's size, which is 0 if unknown.
// It may be called from any goroutine.
func (r *Reader) Progress() (read, size int64) { return r.source.read.Load(), r.size }

// Close closes the file, if Open opened one. If that was not read to its end, it gives the notices so far.
func (r *Reader) Close() error {
	r.finish()
	if r.file == nil {
		return nil
	}
	return r.file.Close()
}
