package config

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

// Size is a number of bytes, written like 512MiB or 2GB.
type Size int64

// String returns the size exactly, in the largest binary unit that divides it.
func (s Size) String() string {
	for _, unit := range []string{"B", "KiB", "MiB", "GiB"} {
		if s == 0 || s%1024 != 0 {
			return strconv.FormatInt(int64(s), 10) + unit
		}
		s /= 1024
	}
	return strconv.FormatInt(int64(s), 10) + "TiB"
}

// MarshalText implements [encoding.TextMarshaler].
func (s Size) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (s *Size) UnmarshalText(text []byte) error {
	n, err := humanize.ParseBytes(string(text))
	if err != nil || n > math.MaxInt64 {
		return fmt.Errorf("%q is not a size; write it like 512MiB or 2GB", text)
	}
	*s = Size(n)
	return nil
}

// Retention limits the events that are kept. An event may go once it passes
// either limit. A zero field is no limit.
type Retention struct {
	Age  time.Duration
	Size Size
}

var defaultRetention = Retention{Age: 24 * time.Hour, Size: 4 << 30}

// String returns the limits like "24h0m0s,4GiB", or "forever".
func (r Retention) String() string {
	var parts []string
	if r.Age > 0 {
		parts = append(parts, r.Age.String())
	}
	if r.Size > 0 {
		parts = append(parts, r.Size.String())
	}
	if parts == nil {
		return "forever"
	}
	return strings.Join(parts, ",")
}

// MarshalText implements [encoding.TextMarshaler].
func (r Retention) MarshalText() ([]byte, error) { return []byte(r.String()), nil }

// UnmarshalText reads an age (90s, 24h, 7d), a size (10GB), both with a comma
// between, or "forever".
func (r *Retention) UnmarshalText(text []byte) error {
	*r = Retention{}
	if string(text) == "forever" {
		return nil
	}
	for part := range strings.SplitSeq(string(text), ",") {
		part = strings.TrimSpace(part)
		age, err := parseAge(part)
		switch {
		case err == nil && age > 0 && r.Age == 0:
			r.Age = age
		case strings.HasSuffix(strings.ToUpper(part), "B") && r.Size == 0 &&
			r.Size.UnmarshalText([]byte(part)) == nil && r.Size > 0:
		default:
			return fmt.Errorf("%q is not a retention; write an age (24h, 7d), a size (10GB), both (24h,10GB), or forever", text)
		}
	}
	return nil
}

func parseAge(text string) (time.Duration, error) {
	if days, ok := strings.CutSuffix(text, "d"); ok {
		n, err := strconv.ParseUint(days, 10, 16)
		return time.Duration(n) * 24 * time.Hour, err
	}
	return time.ParseDuration(text)
}

// Duration is a length of time, written like 90s, 15m or 7d.
type Duration time.Duration

func (d Duration) String() string { return time.Duration(d).String() }

// MarshalText implements [encoding.TextMarshaler].
func (d Duration) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (d *Duration) UnmarshalText(text []byte) error {
	length, err := parseAge(string(text))
	if err != nil {
		return fmt.Errorf("%q is not a duration; write it like 90s, 15m or 7d", text)
	}
	*d = Duration(length)
	return nil
}
