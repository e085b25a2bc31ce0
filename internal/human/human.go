// Package human formats numbers for people to read.
package human

import (
	"math"

	"github.com/dustin/go-humanize"
)

// Count returns n as a whole number, with commas between the thousands.
func Count[T int | uint64 | float64](n T) string {
	return humanize.Comma(int64(math.Round(float64(n))))
}
