package membership

import (
	"slices"
	"time"
)

// A worker's record names so many of the latest departures, for so long.
const (
	keptDepartures = 5
	departureLife  = time.Hour
)

// Departure is a worker that has stopped or died, and has not come back.
type Departure struct {
	Node string    `json:"node"`
	Time time.Time `json:"time"` // when another noticed
}

// departures follows who comes and goes, for display.
type departures struct {
	present []string
	latest  []Departure
}

func (d *departures) update(members []*Record, now time.Time) []Departure {
	var present []string
	for _, m := range members {
		present = append(present, m.Node)
	}
	for _, node := range d.present {
		if !slices.Contains(present, node) {
			d.latest = append(d.latest, Departure{node, now})
		}
	}
	d.present = present
	d.latest = slices.DeleteFunc(d.latest[max(0, len(d.latest)-keptDepartures):], func(gone Departure) bool {
		return now.Sub(gone.Time) > departureLife || slices.Contains(present, gone.Node)
	})
	return d.latest
}
