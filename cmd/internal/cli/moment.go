package cli

import (
	"fmt"
	"strings"
	"time"

	"github.com/fragpack/fragpack/config"
)

// Moment is the value of a flag that takes a time.
type Moment time.Time

func (m *Moment) String() string {
	if time.Time(*m).IsZero() {
		return ""
	}
	return time.Time(*m).Format(time.RFC3339)
}

// Type implements pflag.Value.
func (*Moment) Type() string { return "time" }

// Set implements pflag.Value.
func (m *Moment) Set(text string) error {
	t, err := parseMoment(text, time.Now())
	*m = Moment(t)
	return err
}

// parseMoment takes a time with no zone to be in that of now, and one with no date to be on its day.
func parseMoment(text string, now time.Time) (time.Time, error) {
	var ago config.Duration
	if text == "now" || (ago.UnmarshalText([]byte(text)) == nil && ago >= 0 && text != "0") {
		return now.Add(-time.Duration(ago)), nil
	}
	whole := strings.Replace(strings.ToUpper(text), " ", "T", 1)
	if !strings.Contains(whole, "T") && strings.Contains(whole, ":") {
		whole = now.Format(time.DateOnly) + "T" + whole
	}
	for _, clock := range []string{"T15:04:05", "T15:04", ""} {
		for _, zone := range []string{"", "Z07:00", "Z0700", "Z07"} {
			if t, err := time.ParseInLocation(time.DateOnly+clock+zone, whole, now.Location()); err == nil && t.Unix() >= 0 {
				return t, nil
			}
		}
	}
	return time.Time{}, fmt.Errorf("write it like 10:05, '%s 10:05', %[1]sT10:05:00Z, now, or 15m for that long ago",
		now.Format(time.DateOnly))
}
