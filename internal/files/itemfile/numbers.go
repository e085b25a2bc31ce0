package itemfile

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"

	"golang.org/x/text/unicode/norm"
)

var decimalMarks = map[string]byte{"": 0, "point": '.', "comma": ','}

// numbers reads the numbers of one file, and learns its decimal mark as it goes. If it
// has to guess what "1,234" means, a later number that contradicts the guess is an
// error.
type numbers struct {
	mark byte // '.' or ','; 0 until the file has shown it
	// An open case is taken to be a fraction if it has a point or, among
	// semicolons, a comma.
	commaLikely bool
	guess       struct {
		text string
		line int
		mark byte
	}
	conflict error
}

var (
	signs = strings.NewReplacer("\u2212", "-", "\u2013", "-", "\u2012", "-", "\u2011", "-", "\u2010", "-", "\u2019", "'")
	// open could be a fraction or thousands.
	open    = regexp.MustCompile(`^[+-]?[1-9]\d{0,2}[.,]\d{3}$`)
	grouped = regexp.MustCompile(`^[+-]?[1-9]\d{0,2}(?:(?: \d{3})+|(?:'\d{3})+|(?:,\d{3})+|(?:\.\d{3})+)`)
	plain   = regexp.MustCompile(`^[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?$`)

	errNotNumber = errors.New("which is not a finite number")
	errOpen      = errors.New("which may be thousands or a fraction; say which with --decimal point or --decimal comma")
)

func (n *numbers) parse(text string, line int) (float64, error) {
	// The usual case, without the patterns.
	if n.mark == '.' || !strings.Contains(text, ".") {
		if value, err := strconv.ParseFloat(text, 64); err == nil && !strings.ContainsAny(text, "xXnN_") {
			return value, nil
		}
	}
	digits := strings.TrimSpace(signs.Replace(norm.NFKC.String(text)))
	if open.MatchString(digits) {
		switch mark := digits[len(digits)-4]; {
		case n.mark == 0 && mark == ',' && !n.commaLikely:
			return 0, errOpen
		case n.mark == 0:
			n.assume(text, line, mark)
		case n.mark != mark:
			digits = digits[:len(digits)-4] + digits[len(digits)-3:]
		}
	} else {
		if !plain.MatchString(digits) {
			digits = ungroup(digits)
		}
		if !plain.MatchString(digits) {
			return 0, errNotNumber
		}
		if i := strings.IndexAny(digits, ".,"); i >= 0 {
			n.learn(text, digits[i])
		}
	}
	value, err := strconv.ParseFloat(strings.Replace(digits, ",", ".", 1), 64)
	if err != nil || math.IsInf(value, 0) {
		return 0, errNotNumber
	}
	return value, nil
}

// ungroup removes the marks between thousands.
func ungroup(digits string) string {
	whole := grouped.FindString(digits)
	rest := digits[len(whole):]
	if whole == "" {
		return digits
	}
	mark := whole[len(whole)-4 : len(whole)-3]
	if rest != "" && (rest[:1] == mark || (rest[0] != '.' && rest[0] != ',')) {
		return digits
	}
	return strings.ReplaceAll(whole, mark, "") + rest
}

func (n *numbers) assume(text string, line int, mark byte) {
	if n.guess.mark == 0 {
		n.guess.text, n.guess.line, n.guess.mark = text, line, mark
	}
	n.contradict(text, mark)
}

func (n *numbers) learn(text string, mark byte) {
	if n.mark == 0 {
		n.mark = mark
		n.contradict(text, mark)
	}
}

func (n *numbers) contradict(text string, mark byte) {
	if n.guess.mark != 0 && n.guess.mark != mark {
		n.conflict = fmt.Errorf("%q here and %q on line %d disagree on the decimal mark; "+
			"say which with --decimal point or --decimal comma",
			text, n.guess.text, n.guess.line)
	}
}
