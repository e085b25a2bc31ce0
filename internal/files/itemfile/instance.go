package itemfile

import (
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/fragpack/fragpack/internal/spelling"
)

// instance reads the BPPFI format of the public benchmarks: the number of
// items, a capacity that is no limit here, and then "weight fragility" lines.
type instance struct {
	lines       lineReader
	preamble    int // of the two lines before the items, how many were read
	count, read int
}

func words(line string) []string {
	return strings.FieldsFunc(line, func(r rune) bool { return strings.ContainsRune(" \t;\u00a0", r) })
}

func looksLikeInstance(lines []string) bool {
	var start [][]string
	for _, line := range lines {
		if w := words(line); len(w) > 0 && len(start) < 3 {
			start = append(start, w)
		}
	}
	if len(start) < 3 || len(start[0]) != 1 || len(start[1]) != 1 || len(start[2]) != 2 {
		return false
	}
	_, err := strconv.Atoi(start[0][0])
	return err == nil
}

func (in *instance) next(f *fields) (int, error) {
	for {
		line, err := in.lines.next()
		switch {
		case errors.Is(err, io.EOF) && in.preamble < 2:
			err = errors.New("a BPPFI file starts with the number of items and a capacity, each on a line of its own")
		case errors.Is(err, io.EOF) && in.read != in.count:
			err = fmt.Errorf("the first line promises %d items, but the file has %d", in.count, in.read)
		}
		w := words(string(line))
		switch {
		case err != nil:
		case len(w) == 0 || strings.HasPrefix(w[0], "#"):
			continue
		case in.preamble == 0: // anything before the count is a title
			in.count, err = strconv.Atoi(strings.Join(w, " "))
			if err == nil {
				in.preamble++
			}
			continue
		case in.preamble == 1 && len(w) == 1:
			in.preamble++
			continue
		case in.preamble == 1:
			err = errors.New("the capacity should be alone on this line")
		case len(w) != 2:
			in.read++
			f.fault = fmt.Sprintf("the line should hold a weight and a fragility, but has %d fields", len(w))
		default:
			in.read++
			f.values[spelling.W], f.values[spelling.F] = w[0], w[1]
		}
		return in.lines.number, err
	}
}
