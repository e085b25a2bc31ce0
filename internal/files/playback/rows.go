// Package playback plays the rows of logs in the order of their times, through the deployment's own engine.
package playback

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/files/disksort"
	"github.com/fragpack/fragpack/internal/files/itemfile"
)

// progressRows is how often progress is told, and the context is looked at.
const progressRows = 4096

// Input is some files that are played as one.
type Input struct {
	Paths    []string // "-" is Stdin
	Stdin    io.Reader
	Options  itemfile.Options
	Progress func(string)
}

// Row is a request, with its file and its time.
type Row struct {
	itemfile.Row
	File string
	At   int64 // in nanoseconds, never below 0 or that of the row before; 0 without a clock
}

// Rows yields the rows of an input. Without a clock it streams them. With one it first reads them all.
type Rows struct {
	Name string // of the file, or of them all
	// Origin is NoTime if the files have no times, or the options do not ask for them.
	Origin itemfile.Origin

	input          Input
	reader         *itemfile.Reader // nil once all files are read
	opened, passed int
	count          int

	files   []timedFile
	sorted  *disksort.Sorter
	inOrder *disksort.Reader // of sorted, from the first row that is asked for
	total   int
	shift   int64 // what is added to every time
	at      int64
}

type timedFile struct {
	name string
	itemfile.Clock
	course course
	offset int64 // whole days, for times that have no date
}

// Open opens the first file and, if there is a clock, reads and sorts them all. The rows must be closed.
func Open(ctx context.Context, input Input) (*Rows, error) {
	r := &Rows{sorted: &disksort.Sorter{}, input: input}
	if err := r.openNext(); err != nil {
		return nil, err
	}
	r.Name = r.reader.Name
	if len(input.Paths) > 1 {
		r.Name = fmt.Sprint(len(input.Paths), " files")
	}
	if r.reader.HasTime() {
		if err := r.sort(ctx); err != nil {
			return nil, errors.Join(err, r.Close())
		}
	}
	return r, nil
}

func (r *Rows) openNext() (err error) {
	isFirst := r.opened == 0
	if r.reader != nil {
		err, r.reader = r.reader.Close(), nil
	}
	if err != nil {
		return err
	}
	for more := true; more; more = r.passOver(err) {
		if r.opened == len(r.input.Paths) {
			return io.EOF
		}
		r.reader, err = itemfile.Open(r.input.Paths[r.opened], r.input.Stdin, r.input.Options)
		r.opened++
	}
	if err == nil && !isFirst && r.reader.HasTime() != (r.files != nil) {
		err = fmt.Errorf("%s: only some of the files have a time; name it with --column time=NAME", r.reader.Name)
	}
	return err
}

// passOver reports whether the file in hand can be left out for its error. Not all of them can.
func (r *Rows) passOver(err error) bool {
	if r.passed+1 == len(r.input.Paths) || !r.input.Options.PassOver(r.input.Paths[r.opened-1], err) {
		return false
	}
	r.passed++
	return true
}

// read returns the next row of the file in hand, or io.EOF.
func (r *Rows) read(ctx context.Context) (itemfile.Row, error) {
	row, err := r.reader.Next()
	if err != nil && r.passOver(err) {
		err = io.EOF
	}
	if row.Unnamed && len(r.input.Paths) > 1 {
		row.ID = fmt.Sprint(r.opened, "-", row.ID)
	}
	return row, cmp.Or(err, r.tick(ctx))
}

func (r *Rows) tick(ctx context.Context) error {
	r.count++
	if r.count%progressRows != 0 {
		return nil
	}
	line := humanize.Comma(int64(r.count)) + " rows"
	if r.reader == nil {
		line += fmt.Sprintf(" played, %d%% of %s", 100*r.count/r.total, r.Name)
	} else if read, size := r.reader.Progress(); size > 0 {
		line += fmt.Sprintf(", %d%% of %s", 100*read/size, r.reader.Name)
	} else {
		line += " of " + r.reader.Name
	}
	r.input.Progress(line)
	return ctx.Err()
}

// Next returns the next row, or io.EOF.
func (r *Rows) Next(ctx context.Context) (Row, error) {
	if r.files != nil {
		return r.nextSorted(ctx)
	}
	for r.reader != nil {
		row, err := r.read(ctx)
		if !errors.Is(err, io.EOF) {
			return Row{Row: row, File: r.reader.Name}, err
		}
		if err := r.openNext(); err != nil {
			return Row{}, err
		}
	}
	return Row{}, io.EOF
}

func (r *Rows) nextSorted(ctx context.Context) (Row, error) {
	if r.inOrder == nil {
		r.inOrder = r.sorted.Read()
	}
	_, payload, err := r.inOrder.Next()
	if err != nil {
		return Row{}, err
	}
	place, t := decodeTime(payload)
	file := &r.files[place]
	row := Row{Row: decodeRow(payload), File: file.name}
	if at, ok := file.Of(t); ok {
		r.at = at + file.offset + r.shift
	} else if row.Reason == "" {
		row.Reason, row.Detail = codec.Invalid, fmt.Sprintf("its time is %s, but most rows have %s", t.Origin, file.Origin)
		if t.Origin == file.Origin {
			row.Detail = "its date has a month above 12, when it is read in the order that --date-order gives"
		}
	}
	row.At = r.at
	return row, r.tick(ctx)
}

// Describe writes a row's time as its file would.
func (r *Rows) Describe(at int64) string {
	switch at -= r.shift; r.Origin {
	case itemfile.FromEpoch:
		return time.Unix(0, at).UTC().Format("2006-01-02T15:04:05.999Z")
	case itemfile.FromMidnight:
		return fmt.Sprintf("day %d %s", (at+r.shift)/int64(itemfile.Day)+1, time.Unix(0, at).UTC().Format(time.TimeOnly))
	case itemfile.FromZero:
		return fmt.Sprintf("%.15gs", time.Duration(at).Round(time.Millisecond).Seconds())
	default:
		return ""
	}
}

// Close closes the files, and removes any temporary one.
func (r *Rows) Close() error {
	err := r.sorted.Close()
	if r.reader != nil {
		err = errors.Join(err, r.reader.Close())
	}
	return err
}
