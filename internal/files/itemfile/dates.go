package itemfile

import (
	"errors"
	"strings"
	"time"
	"unicode"
)

// This file reads dates and times of day as loggers write them. The standard library
// would need a layout for each, and the libraries that need none guess at day and month.

// never stands for a reading of a date that is no date.
const never = -1 << 63

var (
	errNoTime = errors.New("which is no time; write a number, or a date with a year of four digits and any month " +
		"in English, and give any zone as an offset such as +01:00")
	errRange   = errors.New("which is no time, since a number in it is out of range")
	errNoHours = errors.New("which has no hours, as a spreadsheet shows times with a fraction; export the whole time")
)

// zoneHours has the names of zones that mean one thing only, as CST, IST and BST do not.
var zoneHours = map[string]int{
	"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "msk": 3,
	"hkt": 8, "sgt": 8, "jst": 9, "kst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13,
	"edt": -4, "est": -5, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8,
}

// scanner takes a time apart.
type scanner struct {
	text string
	err  error // the first fault
}

func (s *scanner) failIf(isFaulty bool, err error) {
	if isFaulty && s.err == nil {
		s.err = err
	}
}

// number takes up to most digits, and at least one.
func (s *scanner) number(most int) (value, digits int) {
	for digits < min(most, len(s.text)) && s.text[digits]-'0' <= 9 {
		value, digits = 10*value+int(s.text[digits]-'0'), digits+1
	}
	s.text = s.text[digits:]
	s.failIf(digits == 0, errNoTime)
	return value, digits
}

// skip takes one of some characters, and reports whether there was one.
func (s *scanner) skip(oneOf string) bool {
	if s.text == "" || strings.IndexByte(oneOf, s.text[0]) < 0 {
		return false
	}
	s.text = s.text[1:]
	return true
}

func (s *scanner) skipWord(word string) bool {
	rest := strings.TrimLeft(s.text, " \u202f")
	if len(rest) < len(word) || !strings.EqualFold(rest[:len(word)], word) {
		return false
	}
	s.text = rest[len(word):]
	return true
}

// timeOfDay takes the rest of the text. A zone is taken off, so the result may lie outside a day.
func (s *scanner) timeOfDay() time.Duration {
	hour, _ := s.number(2)
	mark := s.text[:min(len(s.text), 1)]
	s.skip(":.-_")
	minute, _ := s.number(2)
	var second, secondDigits, nanos int
	if s.text != "" && (s.text[0]-'0' <= 9 || s.skip(mark)) {
		second, secondDigits = s.number(2)
	}
	if s.skip(".,") || (mark == ":" && s.skip(":")) {
		s.failIf(secondDigits == 0, errNoHours)
		var digits int
		for nanos, digits = s.number(9); digits < 9; digits++ {
			nanos *= 10
		}
		s.text = strings.TrimLeft(s.text, "0123456789")
	}
	if isAfternoon := s.skipWord("pm"); isAfternoon || s.skipWord("am") {
		s.failIf(hour > 12, errRange)
		hour %= 12
		if isAfternoon {
			hour += 12
		}
	}
	clock := time.Duration(hour*3600+minute*60+second)*time.Second + time.Duration(nanos)
	s.failIf((hour > 23 && clock != Day) || minute > 59 || second > 60, errRange)
	return clock - s.zone()
}

func (s *scanner) zone() (offset time.Duration) {
	if hours, ok := zoneHours[strings.ToLower(strings.TrimSpace(s.text))]; ok {
		return time.Duration(hours) * time.Hour
	}
	_ = s.skipWord("utc") || s.skipWord("gmt")
	if isWest := s.skipWord("-"); isWest || s.skipWord("+") {
		hours, _ := s.number(2)
		offset = time.Duration(hours) * time.Hour
		if s.skip(":") || (s.text != "" && s.text[0] != ' ') {
			minutes, _ := s.number(2)
			offset += time.Duration(minutes) * time.Minute
			s.failIf(minutes > 59, errRange)
		}
		s.failIf(offset > 14*time.Hour, errRange)
		if isWest {
			offset = -offset
		}
		s.text = strings.TrimRightFunc(s.text, func(r rune) bool { return r == ' ' || unicode.IsUpper(r) }) // its name
	}
	s.failIf(s.text != "", errNoTime)
	return offset
}

// midnight returns the start of a day in Unix nanoseconds, or never.
func midnight(year, month, day int) int64 {
	start := time.Date(year, time.Month(month), day, 0, 0, 0, 0, time.UTC)
	if year < 1970 || year > 2261 || month < 1 || month > 12 || start.Day() != day {
		return never
	}
	return start.UnixNano()
}

// isTimeOfDay reports whether a text begins with hours and a colon.
func isTimeOfDay(text string) bool { return strings.Contains(text[:min(len(text), 3)], ":") }

// readDate returns a date with any time in Unix nanoseconds: once with the day before the month, and once with
// it after. The two differ only if the year comes last, and then either may be never.
func readDate(text string) (readings [2]int64, err error) {
	s := scanner{text: withNumericMonth(text)}
	first, digits := s.number(4)
	s.skip("-/._")
	second, _ := s.number(2)
	s.skip("-/._")
	if digits == 4 {
		day, _ := s.number(2)
		readings[0] = midnight(first, second, day)
		readings[1] = readings[0]
	} else {
		year, digits := s.number(4)
		s.failIf(digits < 4, errNoTime)
		readings = [2]int64{midnight(year, second, first), midnight(year, first, second)}
	}
	var clock time.Duration
	if s.text != "" {
		s.text = strings.TrimLeft(s.text, "Tt _-,")
		clock = s.timeOfDay()
	}
	s.failIf(readings == [2]int64{never, never}, errRange)
	for i := range readings {
		if readings[i] != never {
			readings[i] += int64(clock)
		}
	}
	return readings, s.err
}
