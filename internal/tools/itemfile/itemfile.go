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

	"github.com/spf13/pflag"

	"github.com/fragpack/fragpack/codec"
)

const (
	// sampleBytes is how much is looked at to find the format and the header.
	sampleBytes = 64 << 10
	// maxRowBytes bounds one row, so that a stray quote cannot swallow memory.
	maxRowBytes = 1 << 20
)

// Options settles what a file leaves open.
type Options struct {
	Encoding string       // a WHATWG name; if empty, Unicode or else Windows-1252
	Decimal  string       // "point" or "comma"; if empty, whichever the file shows
	Notice   func(string) // hears of a guess; may be nil
}

// AddFlags binds the options to flags.
func (o *Options) AddFlags(flags *pflag.FlagSet) {
	flags.StringVar(&o.Encoding, "encoding", "", "code page of files that are not Unicode, such as windows-1251 (default windows-1252)")
	flags.StringVar(&o.Decimal, "decimal", "", "decimal mark of tables, point or comma, where a number like 1,234 leaves it open")
}

// Validate names an option that cannot work.
func (o Options) Validate() error {
	if _, ok := decimalMarks[o.Decimal]; !ok {
		return fmt.Errorf("decimal is %q; use point or comma", o.Decimal)
	}
	_, err := namedEncoding(o.Encoding)
	return err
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
	Name string

	format  format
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
	r := &Reader{Name: name, notice: options.Notice, source: &counter{Reader: in}, numbers: numbers{mark: decimalMarks[options.Decimal]}}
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
	switch header, isTable := findHeader(lines); {
	case len(bytes.TrimSpace(sample)) == 0:
		err = errors.New("1: the file is empty")
	case bytes.IndexByte(sample, 0) >= 0:
		err = errors.New("1: this is not a text file; save a spreadsheet as CSV, and unpack an archive")
	case title >= 0 && (!isTable || title <= header.line):
		skipLines(text, lines[:title])
		r.format, r.numbers = newJSON(text, lines[title:], title), numbers{mark: '.'}
	case isTable:
		r.format, err = newTable(text, lines, header, &r.numbers)
	case looksLikeInstance(lines) || strings.EqualFold(filepath.Ext(name), ".bppfi"):
		r.format = &instance{lines: lineReader{in: text}}
	default:
		err = fmt.Errorf("%d: %s", header.line+1, header.lack)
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
			return Row{}, io.EOF
		}
		if err != nil {
			return Row{}, fmt.Errorf("%s:%d: %w", r.Name, line, err)
		}
		record, isRequest := f.record(&r.numbers, line)
		if r.numbers.conflict != nil {
			return Row{}, fmt.Errorf("%s:%d: %w", r.Name, line, r.numbers.conflict)
		}
		if !isRequest || r.isTotal(&record, line) {
			continue
		}
		row := Row{line, record, f.values[kindColumn] != "", record.ID == "" && record.Op == codec.Assign}
		r.items++
		if row.Unnamed {
			row.ID = fmt.Sprint("item-", r.items)
		}
		return row, nil
	}
}

var totalName = regexp.MustCompile(`(?i)^(grand )?(totals?|sum):?$`)

// isTotal spots the row that a spreadsheet adds below a table: it is named so,
// and holds the sum of the weights above it.
func (r *Reader) isTotal(record *codec.Record, line int) bool {
	if r.items > 1 && math.Abs(record.W-r.weight) < 0.001*r.weight && (totalName.MatchString(record.ID) || totalName.MatchString(record.Cell)) {
		r.notice(fmt.Sprintf("%s:%d: passed over a row of totals", r.Name, line))
		return true
	}
	r.weight += record.W
	return false
}

// Progress returns the bytes read and the file's size, which is 0 if unknown.
// It may be called from any goroutine.
func (r *Reader) Progress() (read, size int64) { return r.source.read.Load(), r.size }

// Close closes the file, if Open opened one.
func (r *Reader) Close() error {
	if r.file == nil {
		return nil
	}
	return r.file.Close()
}
