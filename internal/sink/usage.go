package sink

import (
	"strings"
	"time"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core"
)

// usage counts one class's users and channels by cell, and makes its rows of the usage table. A cell
// has a row for each minute in which it had an event or a user.
type usage struct {
	class  core.Class
	rows   *[]Usage // of the batch
	cells  map[string]*cell
	open   []*cell // those with a row in the batch
	minute int64   // the latest that has begun, from the Unix epoch
	filled int64   // every cell has its rows up to this minute
}

type cell struct {
	name            string
	users, channels int
	bins            []int32 // how many items each has
	minute          int64   // of its latest row
	row             int     // that row's place in the batch, or noRow
}

const noRow = -1

func newUsage(class core.Class, rows *[]Usage) usage {
	return usage{class: class, rows: rows, cells: map[string]*cell{}}
}

func minuteOf(t time.Time) int64 { return max(t.Unix()/60, 0) }

func (u *usage) cell(name string) *cell {
	c := u.cells[name]
	if c == nil {
		c = &cell{name: strings.Clone(name), minute: u.minute, row: noRow}
		u.cells[c.name] = c
	}
	return c
}

// occupy adds items to a bin, or with a negative number takes them out.
func (c *cell) occupy(bin, items int) {
	if bin >= len(c.bins) {
		c.bins = append(c.bins, make([]int32, bin+1-len(c.bins))...)
	}
	if c.bins[bin] == 0 {
		c.channels++
	}
	c.bins[bin] += int32(items)
	if c.bins[bin] == 0 {
		c.channels--
	}
	c.users += items
}

// addRun appends rows for the minutes after a cell's latest, in which it has stayed as it is.
func (u *usage) addRun(c *cell, last int64) {
	if last > c.minute && c.users > 0 {
		u.addRow(c, c.minute+1, last)
	}
	c.minute = max(c.minute, last)
}

func (u *usage) addRow(c *cell, first, last int64) {
	*u.rows = append(*u.rows, Usage{
		Cell: c.name, Class: u.class, First: time.Unix(60*first, 0), Last: time.Unix(60*last, 0),
		Known: c.users > 0, Users: c.users, Channels: c.channels,
	})
}

// rowAt returns a cell and its row for a time. A clock that goes back counts as standing still.
func (u *usage) rowAt(name string, at time.Time) (*cell, *Usage) {
	u.minute = max(u.minute, minuteOf(at))
	c := u.cell(name)
	if c.row == noRow {
		u.open = append(u.open, c)
	}
	if c.row == noRow || c.minute < u.minute {
		u.addRun(c, u.minute-1)
		c.minute, c.row = u.minute, len(*u.rows)
		u.addRow(c, u.minute, u.minute)
	}
	return c, &(*u.rows)[c.row]
}

func (r *Usage) raise(c *cell) {
	r.Known, r.Users, r.Channels = true, max(r.Users, c.users), max(r.Channels, c.channels)
}

// add counts an event, and follows its item if the class's live items are known.
func (u *usage) add(e *codec.Event, known bool) {
	c, row := u.rowAt(e.Cell, e.Time)
	switch {
	case e.Kind == codec.Assigned:
		row.Assignments++
	case e.Reason == codec.Blocked:
		row.Blocks++
	case e.Kind == codec.Updated && e.Bin != e.FromBin:
		row.Moves++
	case e.Cause == codec.Expired:
		row.Expiries++
	case e.Cause == codec.Dropped:
		row.Drops++
	}
	if !known {
		return
	}
	switch e.Kind {
	case codec.Assigned:
		c.occupy(e.Bin, 1)
	case codec.Released:
		c.occupy(e.Bin, -1)
	case codec.Updated:
		c.occupy(e.FromBin, -1)
		c.occupy(e.Bin, 1)
	default:
	}
	row.raise(c)
}

// forget drops what is known of the live items.
func (u *usage) forget() {
	for _, c := range u.cells {
		c.users, c.channels, c.bins = 0, 0, nil
		if c.row == noRow {
			delete(u.cells, c.name)
		}
	}
}

// restore takes in the live items of a class that has none.
func (u *usage) restore(items []Item, at time.Time) {
	for i := range items {
		c, row := u.rowAt(items[i].Cell, at)
		c.occupy(items[i].Bin, 1)
		row.raise(c)
	}
}

// closeBatch gives every cell that has users its rows up to a time.
func (u *usage) closeBatch(through time.Time) {
	for _, c := range u.open {
		if c.row = noRow; c.users == 0 {
			delete(u.cells, c.name)
		}
	}
	u.open, u.minute = u.open[:0], max(u.minute, minuteOf(through))
	if u.minute > u.filled {
		u.filled = u.minute
		for _, c := range u.cells {
			u.addRun(c, u.minute)
		}
	}
}
