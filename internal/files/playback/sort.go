package playback

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"

	"github.com/fragpack/fragpack/internal/files/disksort"
	"github.com/fragpack/fragpack/internal/files/itemfile"
)

const day = int64(itemfile.Day)

// course is how the times of some rows run.
type course struct {
	last, least, most int64
	rows              int
	falls             bool
}

func (c *course) add(at int64) {
	if c.rows == 0 {
		c.last, c.least, c.most = at, at, at
	}
	c.last, c.least, c.most, c.rows, c.falls = at, min(c.least, at), max(c.most, at), c.rows+1, c.falls || at < c.last
}

// sort reads every row. Only the end of a file decides how its times are read, so they are first
// kept in their own order. Most logs need no other.
func (r *Rows) sort(ctx context.Context) error {
	for r.reader != nil {
		if err := r.keepFile(ctx); err != nil {
			return err
		}
		if err := r.openNext(); err != nil && !errors.Is(err, io.EOF) {
			return err
		}
	}
	var timed []*timedFile
	for i := range r.files {
		if file := &r.files[i]; file.course.rows > 0 {
			if len(timed) > 0 && file.Origin != r.Origin {
				return fmt.Errorf("%s: its rows have %s, but those of the files before it have %s",
					file.name, file.Origin, r.Origin)
			}
			r.Origin, timed = file.Origin, append(timed, file)
		}
	}
	if r.Origin == itemfile.FromMidnight {
		r.input.Options.Notice(r.Name + ": " + layOutDays(timed))
	}
	var all course
	for _, file := range timed {
		all.add(file.course.least + file.offset)
		all.add(file.course.last + file.offset)
		all.falls = all.falls || file.course.falls
	}
	r.shift, r.count = (max(-all.least, 0)+day-1)/day*day, 0
	r.at = all.least + r.shift
	if !all.falls {
		return nil
	}
	r.input.Options.Notice(r.Name + ": the rows were not in the order of their times, so they were reordered")
	return r.reorder(ctx)
}

// layOutDays gives each file without dates the day that makes the whole log shortest, and says what it has guessed.
func layOutDays(files []*timedFile) (notice string) {
	ofDay := func(at int64) int64 { return (at%day + day) % day }
	start, shortest := int64(0), int64(math.MaxInt64)
	for _, first := range files {
		var length int64
		for _, file := range files {
			length = max(length, ofDay(file.course.least-first.course.least)+file.course.most-file.course.least)
		}
		if length < shortest {
			start, shortest = ofDay(first.course.least), length
		}
	}
	for _, file := range files {
		file.offset = start + ofDay(file.course.least-start) - file.course.least
	}
	if start+shortest < day {
		return "the times have no date, and were taken for those of one day; if a column has it, give --column date=NAME"
	}
	return "the times have no date, and were taken to run through midnight; if a column has it, give " +
		"--column date=NAME, or for rows of one day, --set date=2026-01-01"
}

// keepFile reads a file to its end, and notes the course of its times.
func (r *Rows) keepFile(ctx context.Context) error {
	var courses [itemfile.FromMidnight + 1][2]course // by origin and reading
	var payload []byte
	for {
		row, err := r.read(ctx)
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return err
		}
		for reading := range row.Time.Readings {
			if at, ok := (itemfile.Clock{Origin: row.Time.Origin, Reading: reading}).Of(row.Time); ok {
				courses[row.Time.Origin][reading].add(at)
			}
		}
		payload = encodeRow(payload[:0], len(r.files), &row)
		r.sorted.Add(disksort.Key{Major: int64(r.total)}, payload)
		r.total++
	}
	clock, err := r.reader.Clock()
	r.files = append(r.files, timedFile{name: r.reader.Name, Clock: clock})
	if clock.Origin != itemfile.NoTime {
		r.files[len(r.files)-1].course = courses[clock.Origin][clock.Reading]
	}
	return err
}

// reorder sorts the rows by time. Those of one moment keep their order, which in a log
// that is newest first is from the bottom up.
func (r *Rows) reorder(ctx context.Context) (err error) {
	unsorted := r.sorted
	r.sorted = &disksort.Sorter{}
	defer func() { err = errors.Join(err, unsorted.Close()) }()
	in := unsorted.Read()
	for key := (disksort.Key{Major: math.MinInt64}); ; {
		number, payload, err := in.Next()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil || (number.Major%progressRows == 0 && ctx.Err() != nil) {
			return cmp.Or(err, ctx.Err())
		}
		place, t := decodeTime(payload)
		file := &r.files[place]
		if at, ok := file.Of(t); ok { // any other row stays beside the one before
			key.Major = at + file.offset
		}
		key.Minor = int64(place)<<40 + number.Major
		if file.NewestFirst {
			key.Minor = int64(place+1)<<40 - 1 - number.Major
		}
		r.sorted.Add(key, payload)
	}
}
