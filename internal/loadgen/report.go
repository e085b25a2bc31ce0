package loadgen

import (
	"fmt"
	"io"
	"math"
	"text/tabwriter"

	"github.com/dustin/go-humanize"
)

// Report is the result of a run.
type Report struct {
	Arrivals   uint64 `json:"arrivals"`
	Updates    uint64 `json:"updates"`
	Releases   uint64 `json:"releases"`
	Handovers  uint64 `json:"handovers"` // reports in a new cell; the release in the old one is among Releases
	Answered   uint64 `json:"answered"`  // of all kinds
	Rejected   uint64 `json:"rejected"`
	Lost       uint64 `json:"lost"`
	Duplicated uint64 `json:"duplicated"`
	Mismatched uint64 `json:"mismatched"` // answers of the wrong id or kind

	Blocked          uint64  `json:"blocked"`       // arrivals
	BlockedShare     float64 `json:"blocked_share"` // of the arrivals answered
	BlockedUpdates   uint64  `json:"blocked_updates"`
	BlockedHandovers uint64  `json:"blocked_handovers"`
	Stale            uint64  `json:"stale"`
	NotLive          uint64  `json:"not_live"` // updates and releases rejected as unknown_id
	Moved            uint64  `json:"moved"`
	Vanished         uint64  `json:"vanished"`
	Expired          uint64  `json:"expired"`
	Dropped          uint64  `json:"dropped"`
	ReleasedAtEnd    uint64  `json:"released_at_end"` // in none of the other counts

	Rate    float64 `json:"rate"` // arrivals answered a second
	Latency Latency `json:"latency_ms"`

	// Of the run's items that are live at its end.
	Bins       int     `json:"bins"`
	LowerBound int     `json:"lower_bound"`
	Optimum    int     `json:"optimum,omitzero"`
	Ratio      float64 `json:"ratio,omitzero"`
}

// Latency runs from when a request was due to be sent, in milliseconds.
type Latency struct {
	P50  float64 `json:"p50"`
	P90  float64 `json:"p90"`
	P99  float64 `json:"p99"`
	P999 float64 `json:"p999"`
	Max  float64 `json:"max"`
}

// Err returns nil if every request got exactly its own answer.
func (r Report) Err() error {
	if r.Lost+r.Duplicated+r.Mismatched == 0 {
		return nil
	}
	return fmt.Errorf("%d requests were lost, %d duplicated and %d wrongly answered", r.Lost, r.Duplicated, r.Mismatched)
}

// WriteText writes the report for a terminal.
func (r Report) WriteText(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "sent\t%s arrivals, %s releases\n", commas(r.Arrivals), commas(r.Releases))
	fmt.Fprintf(w, "answered\t%s (%s rejected), %s lost, %s duplicated\n",
		commas(r.Answered), commas(r.Rejected), commas(r.Lost), commas(r.Duplicated))
	if r.Blocked > 0 {
		fmt.Fprintf(w, "blocked\t%s arrivals, or %.2f%%\n", commas(r.Blocked), 100*r.BlockedShare)
	}
	if r.Updates > 0 {
		fmt.Fprintf(w, "updates\t%s sent, of which %s moved (%.1f%%) and %s were blocked\n",
			commas(r.Updates), commas(r.Moved), 100*float64(r.Moved)/float64(r.Updates), commas(r.BlockedUpdates))
	}
	if r.Dropped > 0 {
		fmt.Fprintf(w, "dropped\t%s users, who had grown louder and fitted nowhere\n", commas(r.Dropped))
	}
	if r.Handovers+r.Stale > 0 {
		fmt.Fprintf(w, "handovers\t%s, of which %s were blocked; %s requests were stale\n",
			commas(r.Handovers), commas(r.BlockedHandovers), commas(r.Stale))
	}
	if r.Vanished+r.Expired > 0 {
		fmt.Fprintf(w, "expired\t%s users; %s vanished without a release\n", commas(r.Expired), commas(r.Vanished))
	}
	if r.NotLive > 0 {
		fmt.Fprintf(w, "not live\t%s updates and releases, of items that had lost their bin or never got one\n",
			commas(r.NotLive))
	}
	fmt.Fprintf(w, "rate\t%s arrivals a second\n", commas(r.Rate))
	fmt.Fprintf(w, "latency\tp50 %.1f ms, p99 %.1f ms, p99.9 %.1f ms, max %.1f ms\n",
		r.Latency.P50, r.Latency.P99, r.Latency.P999, r.Latency.Max)
	fmt.Fprintf(w, "bins\t%s, against a lower bound of %s\n", commas(r.Bins), commas(r.LowerBound))
	if r.Optimum > 0 {
		fmt.Fprintf(w, "optimum\t%s, so the ratio is %.3f\n", commas(r.Optimum), r.Ratio)
	}
	if r.ReleasedAtEnd > 0 {
		fmt.Fprintf(w, "at end\treleased %s items\n", commas(r.ReleasedAtEnd))
	}
	return w.Flush()
}

func round(x, steps float64) float64 { return math.Round(x*steps) / steps }

// commas writes a whole number with its thousands set apart.
func commas[T int | uint64 | float64](n T) string {
	return humanize.Comma(int64(math.Round(float64(n))))
}
