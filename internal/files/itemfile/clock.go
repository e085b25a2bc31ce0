package itemfile

import (
	"fmt"
	"slices"
	"time"

	"github.com/fragpack/fragpack/internal/spelling"
)

// Origin is what a time counts from.
type Origin uint8

// The origins.
const (
	NoTime    Origin = iota
	FromZero         // the start of the log, or some other moment
	FromEpoch        // a date, or a Unix time
	FromMidnight
)

func (o Origin) String() string {
	return [...]string{"no time", "a count from zero", "a date or a Unix time", "a time of day"}[o]
}

// Time is a row's time in nanoseconds. Some texts can be read in two ways, and only the whole
// file tells which is meant: see [Reader.Clock].
type Time struct {
	Origin   Origin
	Readings [2]int64
}

// Clock says how to take a file's times.
type Clock struct {
	Origin      Origin // that of most rows
	Reading     int
	NewestFirst bool
}

// Of returns a row's time, or false if it does not belong with the others.
func (c Clock) Of(t Time) (nanos int64, ok bool) {
	return t.Readings[c.Reading], t.Origin == c.Origin && t.Readings[c.Reading] != never
}

// Day is the period of a time of day.
const Day = 24 * time.Hour

// Clock returns how to take the file's times, once it is read to its end. It tells of any guess.
func (r *Reader) Clock() (c Clock, err error) {
	t := &r.times
	c.Origin = Origin(slices.Index(t.origins[:], slices.Max(t.origins[:])))
	if t.idleDate != "" {
		r.tell(fmt.Sprintf("the dates differ, but were not used, since the time is a plain number; if that counts from "+
			"midnight, give %s", columnFlag(spelling.Date, t.idleDate)))
	}
	if t.rounded != "" {
		r.tell(fmt.Sprintf("a time such as %q seems rounded by a spreadsheet, so different ones may count as one; "+
			"export that column as text", t.rounded))
	}
	switch {
	case c.Origin == FromMidnight && t.rises[0]+t.rises[1] < 0:
		c.Reading = 1
	case c.Origin == FromZero && t.unitless != "":
		r.tell(fmt.Sprintf("%q has no unit, so it was read as seconds; if it is not, give --unit time=ms, "+
			"or for a spreadsheet's serial dates --unit time=serial", t.unitless))
	case c.Origin != FromEpoch:
	case t.dateOrder != "":
		c.Reading = slices.Index(dateOrders, t.dateOrder)
	case t.only[0] != "" && t.only[1] != "":
		err = fmt.Errorf("%q has the day first, and %q the month", t.only[0], t.only[1])
	case t.only[1] != "":
		c.Reading = 1
	case t.only[0] == "" && t.swappable != "":
		err = fmt.Errorf("day and month could be swapped in %q, and no row settles it", t.swappable)
	}
	if err != nil {
		return c, fmt.Errorf("%s: %w; say which comes first with --date-order dmy or --date-order mdy", r.Name, err)
	}
	c.NewestFirst = t.rises[c.Reading] < 0
	return c, nil
}
