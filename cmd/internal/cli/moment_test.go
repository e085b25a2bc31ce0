package cli

import (
	"testing"
	"time"
)

func TestMoments(t *testing.T) {
	now := time.Date(2026, 3, 4, 12, 0, 0, 0, time.FixedZone("", 3600))
	for text, want := range map[string]string{
		"now": "2026-03-04T11:00:00Z", "15m": "2026-03-04T10:45:00Z", "2d": "2026-03-02T11:00:00Z",
		"10:05": "2026-03-04T09:05:00Z", "9:05:01Z": "2026-03-04T09:05:01Z", "2026-03-01": "2026-02-28T23:00:00Z",
		"2026-03-01 10:05": "2026-03-01T09:05:00Z", "2026-03-01T10:05:00.25Z": "2026-03-01T10:05:00.25Z",
		"2026-03-01 10:05:00+02": "2026-03-01T08:05:00Z",
		"":                       "", "0": "", "-5m": "", "24:59": "", "1005": "", "0001-01-01": "", "yesterday": "",
	} {
		got, err := parseMoment(text, now)
		if (err != nil) != (want == "") || (err == nil && got.UTC().Format(time.RFC3339Nano) != want) {
			t.Errorf("%q gives %s, %v; want %q", text, got, err, want)
		}
	}
}
