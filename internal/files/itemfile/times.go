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

// This file reads each row's time. What only the whole file can settle is left to [Reader.Clock].

// serial is the unit of a spreadsheet's dates, which count the days. That of 1970-01-01 is serialOfEpoch.
const serial, serialOfEpoch = "serial", 25569

var (
	timeUnits = map[string]time.Duration{
		"s": time.Second, "sec": time.Second, "secs": time.Second, "seconds": time.Second,
		"ms": time.Millisecond, "msec": time.Millisecond, "millis": time.Millisecond, "milliseconds": time.Millisecond,
		"us": time.Microsecond, "usec": time.Microsecond, "ns": time.Nanosecond, "min": time.Minute,
		"minutes": time.Minute, "hours": time.Hour, "days": Day, serial: Day,
	}
	dateOrders = []string{"dmy", "mdy"} // by reading
)

// times reads the times of one file, and notes what they show.
type times struct {
	dateOrder   string
	dateIsNamed bool   // by the user
	text, date  string // of the latest row, which the next often repeats
	latest      Time
	origins     [FromMidnight + 1]int
	rises       [2]int // by reading: the steps forward, less those back

	unitless  string    // the name of a column whose numbers were taken for seconds
	idleDate  string    // the name of a column whose dates differ, and were not used
	rounded   string    // a Unix time that has lost its seconds
	swappable string    // a date that could be read in both ways
	only      [2]string // by reading: a date that allows no other
}

func (t *times) read(f *fields, n *numbers, line int) (Time, error) {
	text, date := f.values[spelling.Time], f.values[spelling.Date]
	if text == "" {
		text, date = date, ""
	}
	if text == "" {
		return Time{}, errors.New("time is missing")
	}
	if text != t.text || date != t.date {
		next, err := t.parse(text, cmp.Or(f.sources[spelling.Time], f.sources[spelling.Date]), n, line)
		if err != nil {
			return Time{}, fmt.Errorf("time is %.40q, %w", text, err)
		}
		switch from := f.sources[spelling.Date]; {
		case date == "" || next.Origin == FromEpoch:
		case next.Origin == FromZero && !t.dateIsNamed: // it more often counts from the log's start than from midnight
			if t.date != "" && date != t.date {
				t.idleDate = from.name
			}
		default:
			if next, err = t.onDate(next, date, from, n, line); err != nil {
				return Time{}, fmt.Errorf("date is %.40q, %w", date, err)
			}
		}
		if next.Origin == FromMidnight {
			next = t.countDays(next.Readings[0])
		}
		for i := range t.rises {
			t.rises[i] += cmp.Compare(next.Readings[i], t.latest.Readings[i]) * min(t.origins[next.Origin], 1)
		}
		t.text, t.date, t.latest = text, date, next
	}
	t.origins[t.latest.Origin]++
	return t.latest, nil
}

// onDate counts a time from the midnight of a date.
func (t *times) onDate(clock Time, date string, from *source, n *numbers, line int) (day Time, err error) {
	if from.Unit == serial {
		day, err = t.parse(date, from, n, line)
	} else if day, err = t.ofDate(date); err != nil && !mayBeDate(date, true) {
		return day, errors.New("which is only a number; for a spreadsheet's serial date, give --unit time=serial")
	}
	for i, start := range day.Readings {
		if start != never && (day.Origin != FromEpoch || start%int64(Day) != 0) {
			return day, cmp.Or(err, errors.New("which is no day; if it is the whole time, name it with --column time=NAME, "+
				"and give --set date="))
		} else if start != never {
			day.Readings[i] += clock.Readings[i]
		}
	}
	return day, err
}

func (t *times) parse(text string, from *source, n *numbers, line int) (Time, error) {
	if isTimeOfDay(text) {
		s := scanner{text: text}
		clock := int64(s.timeOfDay())
		return Time{FromMidnight, [2]int64{clock, clock}}, s.err
	}
	notANumber := errNoTime
	if mayBeDate(text, timeUnits[from.Unit] != 0) {
		var date Time
		if date, notANumber = t.ofDate(text); notANumber == nil {
			return date, nil
		}
	}
	if whole, err := strconv.ParseInt(text, 10, 64); err == nil { // a float would lose its last digits
		return t.ofNumber(whole, 0, from)
	}
	x, err := n.parse(text, line)
	if errors.Is(err, errOpen) {
		return Time{}, err
	} else if err != nil || math.Abs(x) >= math.MaxInt64 {
		return Time{}, notANumber
	}
	if x >= unixStart && len(text) < len("1.234567890E+9") && isRounded(text) {
		t.rounded = text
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

func (t *times) ofDate(text string) (Time, error) {
	readings, err := readDate(text)
	if err != nil {
		return Time{}, err
	}
	if i := slices.Index(readings[:], never); i >= 0 {
		t.only[1-i] = cmp.Or(t.only[1-i], text)
	} else if readings[0] != readings[1] {
		t.swappable = cmp.Or(t.swappable, text)
	}
	return Time{FromEpoch, readings}, nil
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
	origin := FromZero
	if from.Unit == serial {
		const inADay = float64(Day / time.Millisecond) // a spreadsheet keeps milliseconds
		origin, fraction = FromMidnight, math.Round(fraction*inADay)/inADay
		if whole >= serialOfEpoch {
			origin, whole = FromEpoch, whole-serialOfEpoch
		} else if whole != 0 {
			return Time{}, errors.New("which as a serial date is before 1970; for a count of days, give --unit time=days")
		}
	}
	if limit := math.MaxInt64/int64(unit) - 1; whole > limit || whole < -limit/2 {
		return Time{}, fmt.Errorf("which is too large for the unit of %q; name another with --unit time=ms, us or ns",
			from.name)
	}
	nanos := whole*int64(unit) + int64(math.Round(fraction*float64(unit)))
	if nanos >= unixStart*int64(time.Second) {
		origin = FromEpoch
	}
	return Time{origin, [2]int64{nanos, nanos}}, nil
}

// countDays gives a time of day its day: in one reading for a log that runs forward, and in the other for one that
// runs back. A step of half a day against the log's direction passes midnight. So does one with it, of nearly a day.
func (t *times) countDays(clock int64) Time {
	next := Time{FromMidnight, [2]int64{clock, clock}}
	if t.latest.Origin != FromMidnight {
		return next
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
	return next
}
