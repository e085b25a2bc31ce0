package itemfile

import (
	"fmt"
	"regexp"
	"strings"
	"time"
)

// namedMonth matches any weekday, a number, a word, a number, and the rest. The first number may be absent.
var namedMonth = regexp.MustCompile(`(?i)^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+)?` +
	`(?:(\d{1,4})(?:st|nd|rd|th)?\W*)?([a-z]{3,9})\W*(\d{1,4})(?:st|nd|rd|th)?(.*)$`)

var (
	lastYear   = regexp.MustCompile(`( \d\d?:.*)( \d{4})$`) // after the time, as the command date has it
	laterYear  = regexp.MustCompile(`^\W+(\d{4})\b`)        // after "March 3"
	aroundTime = regexp.MustCompile(`(?i)^(?:\W|at\b)+|\s*\(.*\)$`)
)

// withNumericMonth rewrites a date that has a month's English name in the order of ISO 8601. Any other text stays.
func withNumericMonth(text string) string {
	if !strings.ContainsAny(text, "abcdefghijlnoprsvyABCDEFGJLNOPRSVY") { // spares most dates the pattern
		return text
	}
	match := namedMonth.FindStringSubmatch(lastYear.ReplaceAllString(text, "$2$1"))
	if match == nil {
		return text
	}
	day, name, year, rest := match[1], strings.ToLower(match[2]), match[3], match[4]
	if len(day) == 4 {
		day, year = year, day
	} else if found := laterYear.FindStringSubmatch(rest); day == "" && found != nil {
		day, year, rest = year, found[1], laterYear.ReplaceAllString(rest, "")
	}
	for month := time.January; month <= time.December; month++ {
		if len(year) == 4 && day != "" && strings.HasPrefix(strings.ToLower(month.String()), name) {
			return strings.TrimSpace(fmt.Sprintf("%s-%d-%s %s", year, month, day, aroundTime.ReplaceAllString(rest, "")))
		}
	}
	return text
}
