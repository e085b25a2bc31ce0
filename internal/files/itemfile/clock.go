package itemfile

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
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

// serial is the unit of a spreadsheet's dates, which count the days. That of 1970-01-01 is serialOfEpoch.
const serial, serialOfEpoch = "serial", 25569

var (
	timeUnits = map[string]time.Duration{
		"s": time.Second, "sec": time.Second, "secs": time.Second, "seconds": time.Second,
		"ms": time.Millisecond, "msec": time.Millisecond, "millis": time.Millisecond, "milliseconds": time.Millisecond,
		"us": time.Microsecond, "usec": time.Microsecond, "ns": time.Nanosecond, "min": time.Minute,
		serial: Day,
	}
	dateOrders = []string{"dmy", "mdy"} // by reading
)

// times reads the times of one file, and notes what they show.
type times struct {
	dateOrder string
	text      string // of the latest row, which the next often repeats
	latest    Time
	origins   [FromMidnight + 1]int
	rises     [2]int // by reading: the steps forward, less those back

	unitless  string    // the name of a column whose numbers were taken for seconds
	swappable string    // a date that could be read in both ways
	only      [2]string // by reading: a date that allows no other
}

func (t *times) read(f *fields, n *numbers, line int) (Time, error) {
	text := f.values[spelling.Time]
	if date := f.values[spelling.Date]; date != "" && (text == "" || isTimeOfDay(text)) {
		text = strings.TrimSpace(date + " " + text)
	}
	if text == "" {
		return Time{}, errors.New("time is missing")
	}
	if text != t.text {
		next, err := t.parse(text, cmp.Or(f.sources[spelling.Time], f.sources[spelling.Date]), n, line)
		if err != nil {
			return Time{}, fmt.Errorf("time is %.40q, %w", text, err)
		}
		for i := range t.rises {
			t.rises[i] += cmp.Compare(next.Readings[i], t.latest.Readings[i]) * min(t.origins[next.Origin], 1)
		}
		t.text, t.latest = text, next
	}
	t.origins[t.latest.Origin]++
	return t.latest, nil
}

func (t *times) parse(text string, from *source, n *numbers, line int) (Time, error) {
	if isTimeOfDay(text) {
		return t.ofDay(text)
	}
	if mayBeDate(text, timeUnits[from.Unit] != 0) {
		if readings, err := readDate(text); err == nil {
			t.noteDate(text, readings)
			return Time{FromEpoch, readings}, nil
		}
	}
	if whole, err := strconv.ParseInt(text, 10, 64); err == nil { // a float would lose its last digits
		return t.ofNumber(whole, 0, from)
	}
	x, err := n.parse(text, line)
	if errors.Is(err, errOpen) {
		return Time{}, err
	} else if err != nil || math.Abs(x) >= math.MaxInt64 {
		return Time{}, errNoTime
	}
	whole, fraction := math.Modf(x)
	return t.ofNumber(int64(whole), fraction, from)
}

// mayBeDate takes no plain number for a date, but for a packed one like 202406211430 that has no unit. As a Unix time,
// that would be before 2001 or after 2500.
func mayBeDate(text string, hasUnit bool) bool {
	const digits = "0123456789"
	rest := strings.TrimLeft(text, digits)
	if rest != "" && (!strings.ContainsAny(rest[:1], ".,") || strings.TrimLeft(rest[1:], digits) != "") {
		return true
	}
	length := len(text) - len(rest)
	return (length == 12 || length == 14) && (text[:2] == "19" || text[:2] == "20") && !hasUnit
}

func (t *times) noteDate(text string, readings [2]int64) {
	if i := slices.Index(readings[:], never); i >= 0 {
		t.only[1-i] = cmp.Or(t.only[1-i], text)
	} else if readings[0] != readings[1] {
		t.swappable = cmp.Or(t.swappable, text)
	}
}

// unixStart is in 2001. No log is as long as that, and few are older.
const unixStart = 1_000_000_000

// ofNumber goes by the column's unit. Without one, a Unix time shows its own by its size.
func (t *times) ofNumber(whole int64, fraction float64, from *source) (Time, error) {
	unit := timeUnits[from.Unit]
	if unit == 0 {
		unit = time.Second
		for size := whole; size >= 1000*unixStart && unit > 1; size /= 1000 {
			unit /= 1000
		}
		if whole < unixStart {
			t.unitless = from.name
		}
	}
	if from.Unit == serial { // a spreadsheet keeps milliseconds
		const inADay = float64(Day / time.Millisecond)
		whole, fraction = whole-serialOfEpoch, math.Round(fraction*inADay)/inADay
	}
	if limit := math.MaxInt64/int64(unit) - 1; whole > limit || whole < -limit/2 {
		return Time{}, fmt.Errorf("which is too large for the unit of %q; name another with --unit time=ms, us or ns",
			from.name)
	}
	nanos := whole*int64(unit) + int64(math.Round(fraction*float64(unit)))
	if nanos < unixStart*int64(time.Second) {
		return Time{FromZero, [2]int64{nanos, nanos}}, nil
	}
	return Time{FromEpoch, [2]int64{nanos, nanos}}, nil
}

// ofDay counts the days: in one reading for a log that runs forward, and in the other for one that runs back.
// A step of half a day against the log's direction passes midnight. So does one with it, of nearly a day.
func (t *times) ofDay(text string) (Time, error) {
	s := scanner{text: text}
	clock := int64(s.timeOfDay())
	if s.failed {
		return Time{}, errNoTime
	}
	next := Time{FromMidnight, [2]int64{clock, clock}}
	if t.latest.Origin != FromMidnight {
		return next, nil
	}
	const day = int64(Day)
	for i, direction := range [...]int64{1, -1} {
		before := t.latest.Readings[i]
		step := direction * (clock - (before%day+day)%day)
		if step <= -day/2 {
			step += day
		} else if step > day-int64(time.Hour) {
			step -= day
		}
		next.Readings[i] = before + direction*step
	}
	return next, nil
}

// Clock returns how to take the file's times, once it is read to its end. It tells of any guess.
func (r *Reader) Clock() (c Clock, err error) {
	t := &r.times
	c.Origin = Origin(slices.Index(t.origins[:], slices.Max(t.origins[:])))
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
