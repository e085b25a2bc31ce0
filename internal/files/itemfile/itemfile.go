// Package itemfile streams requests from files as people save them: BPPFI,
// CSV, TSV, JSON and JSON lines, told apart by their content.
package itemfile

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"unicode/utf8"

	"github.com/cespare/xxhash/v2"
	"github.com/dustin/go-humanize"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/spelling"
)

const (
	// sampleBytes is how much is looked at to find the format and the header.
	sampleBytes = 64 << 10
	// maxRowBytes bounds one row, so that a stray quote cannot swallow memory.
	maxRowBytes = 1 << 20
)

// Row is a request and its line. Its Reason is set if it could not be read.
type Row struct {
	Line int
	codec.Record
	// Replayed marks a row of a recording, such as tail's. It may release an
	// item that arrived before the recording began.
	Replayed bool
	// Unnamed marks a row whose ID was made up from its place in the file.
	Unnamed bool
	// Implied marks a report that is one only because the row has no op.
	Implied bool
	Time    Time
}

// A format yields the fields of each row, and io.EOF after the last.
type format interface {
	next(*fields) (line int, err error)
}

// Reader reads one file.
type Reader struct {
	Name string

	options         Options
	hasTime         bool
	times           times
	skipped, padded lineList
	skips           int
	format          format
	mapping         *mapping
	objects         *objectReader // nil unless the file is JSON
	warnings        warnings
	finish          func() // gives the notices about the whole file, once
	numbers         numbers
	file            io.Closer
	source          *counter
	size            int64
	items           int
	weight, signal  float64 // the sums of all rows so far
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
		Name: name, options: options, source: &counter{Reader: in}, times: times{dateOrder: options.DateOrder},
		numbers: numbers{mark: decimalMarks[options.Decimal]},
	}
	r.finish = sync.OnceFunc(r.summarize)
	var err error
	r.mapping, err = newMapping(options)
	if err != nil {
		return nil, err
	}
	r.times.dateIsNamed = r.mapping.has(spelling.Date)
	if options.IDFromFile {
		r.mapping.values[spelling.ID] = idOfFile(name)
	}
	decoded, err := decode(name, r.source, options, &r.padded)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	text := bufio.NewReaderSize(decoded, sampleBytes)
	sample, err := text.Peek(sampleBytes)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	lines := strings.Split(string(sample), "\n")
	if len(bytes.TrimSpace(sample)) == 0 {
		return nil, lackError{fmt.Errorf("%s:1: the file is empty; among other files, --skip-missing passes over it", name),
			"text", 0}
	} else if strings.Contains(lines[0], "\x00") || (r.padded.count > 0 && bytes.ContainsAny(sample, "\x01\x02\x03\x04")) {
		return nil, fmt.Errorf("%s:1: this is not a text file; save a spreadsheet as CSV, and unpack an archive", name)
	}
	if err := r.findFormat(text, lines, len(sample) < sampleBytes); err != nil {
		return nil, fmt.Errorf("%s:%w", name, err)
	}
	return r, nil
}

// idOfFile returns a file's path. One that an id cannot hold is told apart by its hash.
func idOfFile(path string) string {
	id := filepath.ToSlash(filepath.Clean(path))
	if len(id) <= codec.MaxTextBytes && utf8.ValidString(id) {
		return id
	}
	return fmt.Sprintf("%x-%.50s", xxhash.Sum64String(id), strings.ToValidUTF8(filepath.Base(id), "?"))
}

// findFormat is given the first lines of the text, and told whether they are all.
// Its errors begin with a line's number.
func (r *Reader) findFormat(text *bufio.Reader, lines []string, whole bool) (err error) {
	var names []string
	title := slices.IndexFunc(lines[:min(len(lines), maxTitleLines)], jsonStart.MatchString) // the lines above any JSON
	switch header, isTable := findHeader(r.mapping, lines); {
	case title >= 0 && (!isTable || title <= max(header.line, 0)):
		skipLines(text, lines[:title])
		r.objects = newObjectReader(r.mapping)
		r.format, r.numbers = newJSON(text, lines[title:], title, r.objects), numbers{mark: '.'}
		err = checkKeys(r.objects, lines[title:], title, whole)
		names, r.hasTime = r.objects.surveyed, r.objects.hasTime || r.mapping.columns[spelling.Time] != nil
	case isTable:
		t, err := newTable(text, lines, header, r.mapping, &r.numbers)
		if err != nil {
			return err
		}
		r.format, names, r.hasTime = t, t.names, cmp.Or(t.given[spelling.Time], t.given[spelling.Date]) != nil
		t.comments = &r.warnings.comments
		r.describe(t.usage(r.mapping))
		if t.width > len(t.names) {
			r.tell(fmt.Sprintf("the rows have %d fields, and the header %d; the last ones have no name, and are not used",
				t.width, len(t.names)))
		}
	case looksLikeInstance(lines) || strings.EqualFold(filepath.Ext(r.Name), ".bppfi"):
		r.format = &instance{lines: lineReader{in: text}}
		if len(r.options.Columns) > 0 {
			err = errors.New("1: a BPPFI file has no columns for --column to name")
		}
	default:
		err = errors.New(header.lack(r.mapping))
		if column := r.mapping.unmatched(&header.given); column != nil && len(header.names) > 0 {
			err = lackError{err, strconv.Quote(column.name), 0}
		}
		err = fmt.Errorf("%d: %w", max(header.line+1, 1), err)
	}
	if err == nil && r.options.Clock == RequiredClock && !r.hasTime {
		err = fmt.Errorf("1: this needs each row's time, and no column is known to hold it; it has %s; "+
			"name one with --column time=NAME", cmp.Or(list(quoteAll(names)), "no names"))
	}
	return err
}

// HasTime reports whether the rows' times are read.
func (r *Reader) HasTime() bool { return r.hasTime }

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
		f.mobile = r.options.Mobile
		record, isRequest := f.record(&r.numbers, line)
		if r.numbers.conflict != nil {
			return Row{}, fmt.Errorf("%s:%d: %w", r.Name, line, r.numbers.conflict)
		}
		if !isRequest || r.isTotal(&f, &record, line) || r.isSkipped(&f, &record, line) {
			continue
		}
		return r.newRow(&f, &record, line), nil
	}
}

// isSkipped deals with a row that lacks a value which the user has named.
func (r *Reader) isSkipped(f *fields, record *codec.Record, line int) bool {
	switch column := r.mapping.lacking(f, record.Op); {
	case column == nil || f.fault != "":
	case r.options.SkipMissing:
		r.skipped.add(line)
		r.skips++
		return true
	case record.Reason != "" || column.isVital():
		record.Reason = codec.Invalid
		record.Detail = fmt.Sprintf("%s; the row has no %q, and --skip-missing passes over such rows",
			cmp.Or(record.Detail, fmt.Sprint(column.Field, " is missing")), column.name)
	}
	return false
}

func (r *Reader) newRow(f *fields, record *codec.Record, line int) Row {
	row := Row{Line: line, Record: *record, Replayed: f.values[spelling.Kind] != ""}
	row.Unnamed = record.ID == "" && record.Op == codec.Assign
	r.items++
	if row.Unnamed {
		row.ID = fmt.Sprint("item-", r.items)
	}
	if r.options.Mobile && !row.Replayed && f.values[spelling.Op] == "" {
		row.Op, row.Implied = codec.Report, true
	}
	if r.hasTime && f.fault == "" {
		var err error
		row.Time, err = r.times.read(f, &r.numbers, line)
		if err != nil && row.Reason == "" {
			row.Reason, row.Detail = codec.Invalid, err.Error()
		}
	}
	r.warnings.note(&row, f.otherCells, r.options.Updates || r.options.Mobile)
	return row
}

// end returns io.EOF, unless the whole file has shown a fault.
func (r *Reader) end(line int) error {
	r.finish()
	if r.objects != nil {
		if err := r.objects.checkColumns(0); err != nil {
			return fmt.Errorf("%s:%d: %w", r.Name, line, err)
		}
	}
	return io.EOF
}

func (r *Reader) tell(text string) {
	if text != "" {
		r.options.Notice(r.Name + ": " + text)
	}
}

func (r *Reader) describe(usage string) {
	if !r.options.Described[usage] {
		r.tell(usage)
	}
	if r.options.Described != nil {
		r.options.Described[usage] = true
	}
}

func (r *Reader) summarize() {
	if r.objects != nil {
		r.describe(r.objects.usage())
	}
	if r.skips > 0 {
		r.tell(fmt.Sprintf("rows passed over, since they lack a --column: %s (%s)",
			humanize.Comma(int64(r.skips)), &r.skipped))
	}
	if r.padded.count > 0 {
		r.tell(r.padded.String() + ": passed over NUL bytes, as a logger leaves when it loses power; " +
			"rows may be missing there")
	}
	for _, text := range r.warnings.notices(r.options.Updates || r.options.Mobile) {
		r.tell(text)
	}
}

var totalName = regexp.MustCompile(`(?i)^(grand )?(totals?|sum):?$`)

// isTotal spots the row that a spreadsheet adds below a table: it is named so,
// and holds the sum of the weights or the signals above it, or else neither.
func (r *Reader) isTotal(f *fields, record *codec.Record, line int) bool {
	isSum := func(x, sum float64) bool { return math.Abs(x-sum) < 0.001*math.Abs(sum) }
	hasNoSize := record.W == 0 && !record.SignalDBm.Set && record.Op == codec.Assign
	if r.items > 1 && (isSum(record.W, r.weight) || isSum(record.SignalDBm.Value, r.signal) || hasNoSize) &&
		slices.ContainsFunc([]string{record.ID, record.Cell, f.first}, totalName.MatchString) {
		r.options.Notice(fmt.Sprintf("%s:%d: passed over a row of totals", r.Name, line))
		return true
	}
	r.weight, r.signal = r.weight+record.W, r.signal+record.SignalDBm.Value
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
