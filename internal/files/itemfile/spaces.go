package itemfile

import (
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"
)

// Among spaces an empty field leaves no trace, and the later ones would pass for their neighbours.

var (
	wordPattern = regexp.MustCompile(`\S+`)
	datePattern = regexp.MustCompile(`^\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}$`)
)

// span is where a word begins and ends in its line, in characters.
type span struct{ start, end int }

func spansOf(line string) (spans []span) {
	for _, word := range wordPattern.FindAllStringIndex(line, -1) {
		spans = append(spans, span{utf8.RuneCountInString(line[:word[0]]), utf8.RuneCountInString(line[:word[1]])})
	}
	return spans
}

// align gives each word of a line the column whose name begins or ends where it does. It returns nil if that fails.
func align(line string, names []span) []string {
	cells, words, last := make([]string, len(names)), strings.Fields(line), -1
	for i, word := range spansOf(line) {
		place := slices.IndexFunc(names, func(name span) bool { return name.start == word.start || name.end == word.end })
		if place <= last || i >= len(words) || (place+1 < len(names) && word.end > names[place+1].start) {
			return nil
		}
		cells[place], last = words[i], place
	}
	return cells
}

// tidySpaced drops the empty field after a trailing space. If there are more fields than the
// header has, it joins a date with the time that follows it.
func tidySpaced(cells []string, columns int) []string {
	for len(cells) > 0 && strings.TrimSpace(cells[len(cells)-1]) == "" {
		cells = cells[:len(cells)-1]
	}
	for i := 1; i < len(cells) && len(cells) > columns; i++ {
		if isTimeOfDay(cells[i]) && datePattern.MatchString(cells[i-1]) {
			cells[i-1] += " " + cells[i]
			cells = slices.Delete(cells, i, i+1)
		}
	}
	return cells
}
