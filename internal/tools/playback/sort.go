package playback

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"

	"github.com/fragpack/fragpack/internal/tools/disksort"
	"github.com/fragpack/fragpack/internal/tools/itemfile"
)

// course is how the times of some rows run.
type course struct {
	first, last, least int64
	rows               int
	falls              bool
}

func (c *course) add(at int64) {
	if c.rows == 0 {
		c.first, c.last, c.least = at, at, at
	}
	c.last, c.least, c.rows, c.falls = at, min(c.least, at), c.rows+1, c.falls || at < c.last
}

// sort reads every row. Only the end of a file settles how its times are read, so they are first
// kept in their own order. Most logs need no other.
func (r *Rows) sort(ctx context.Context) error {
	var all course
	for r.reader != nil {
		one, err := r.keepFile(ctx)
		if err != nil {
			return err
		}
		file := &r.files[len(r.files)-1]
		if one.rows > 0 {
			if all.rows > 0 && file.Origin != r.Origin {
				return fmt.Errorf("%s: its times do not count from the same moment as those of the files before it", file.name)
			} else if all.rows > 0 && file.Origin == itemfile.FromMidnight { // it begins on the nearest day
				file.offset = int64(math.Round(float64(all.first-one.first)/float64(itemfile.Day))) * int64(itemfile.Day)
			}
			r.Origin, all.falls = file.Origin, all.falls || one.falls
			for _, at := range [...]int64{one.least, one.last} {
				all.add(at + file.offset)
			}
		}
		if err := r.openNext(); err != nil && !errors.Is(err, io.EOF) {
			return err
		}
	}
	const day = int64(itemfile.Day)
	r.shift, r.count = (max(-all.least, 0)+day-1)/day*day, 0
	r.at = all.least + r.shift
	if !all.falls {
		return nil
	}
	r.input.Options.Notice(r.Name + ": the rows were not in the order of their times, so they were reordered")
	return r.reorder(ctx)
}

// keepFile reads a file to its end, and returns the course of its times.
func (r *Rows) keepFile(ctx context.Context) (course, error) {
	var courses [itemfile.FromMidnight + 1][2]course // by origin and reading
	var payload []byte
	for {
		row, err := r.read(ctx)
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return course{}, err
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
	if clock.Origin == itemfile.NoTime {
		return course{}, err
	}
	return courses[clock.Origin][clock.Reading], err
}

// reorder sorts the rows by time. Those of one moment keep their order, which in a log
// that is newest first is from the bottom up.
func (r *Rows) reorder(ctx context.Context) (err error) {
	unsorted := r.sorted
	r.sorted = disksort.Sorter{}
	defer func() { err = errors.Join(err, unsorted.Close()) }()
	for key := (disksort.Key{Major: math.MinInt64}); ; {
		number, payload, err := unsorted.Next()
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
