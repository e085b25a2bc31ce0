package classes

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// Set is a choice of classes. The zero Set holds every class.
type Set struct {
	text  string
	spans []span
}

type span struct{ from, to int } // inclusive

// ParseSet reads numbers and inclusive ranges that may be open at either end,
// such as "..-51,3,7..9,12..". The empty string means every class.
func ParseSet(text string) (Set, error) {
	set := Set{text: strings.TrimSpace(text)}
	if set.text == "" {
		return set, nil
	}
	for part := range strings.SplitSeq(set.text, ",") {
		part = strings.TrimSpace(part)
		from, to, isRange := strings.Cut(part, "..")
		if !isRange {
			to = from
		}
		low, lowOK := parseEnd(from, math.MinInt)
		high, highOK := parseEnd(to, math.MaxInt)
		if part == "" || !lowOK || !highOK {
			return Set{}, fmt.Errorf("%q is not a class or a range; write classes like '..-51,3,7..9,12..'", part)
		}
		if low > high {
			return Set{}, fmt.Errorf("the range %s holds no class; write %d..%d", part, high, low)
		}
		set.spans = append(set.spans, span{low, high})
	}
	return set, nil
}

func parseEnd(text string, open int) (int, bool) {
	text = strings.TrimSpace(text)
	if text == "" {
		return open, true
	}
	n, err := strconv.Atoi(text)
	return n, err == nil
}

// Contains reports whether the set holds class.
func (s Set) Contains(class int) bool {
	return s.IsAll() || slices.ContainsFunc(s.spans, func(p span) bool { return p.from <= class && class <= p.to })
}

// IsAll reports whether the set was left unrestricted.
func (s Set) IsAll() bool { return len(s.spans) == 0 }

// String returns the set in the form that [ParseSet] reads.
func (s Set) String() string { return s.text }

// MarshalText implements [encoding.TextMarshaler].
func (s Set) MarshalText() ([]byte, error) { return []byte(s.text), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (s *Set) UnmarshalText(text []byte) (err error) {
	*s, err = ParseSet(string(text))
	return err
}
