package metrics

import (
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core"
)

// Tally counts a class's events, so that the metrics move only once their frame is committed.
type Tally struct {
	metrics                 *Metrics
	class                   core.Class
	items, bins, lowerBound prometheus.Gauge
	counts
	stamps  []int64 // of each arrival that the frame answers
	arrival uint64  // the latest of those
}

// counts is what a tally holds of one frame.
type counts struct {
	kinds                   [len(kinds)]int
	moved, expired, dropped int
	rejected                []codec.Event
}

// Tally adds a class's gauges to the metrics, until it is closed.
func (m *Metrics) Tally(class core.Class, stats fit.Stats) *Tally {
	label := class.String()
	t := &Tally{
		metrics: m, class: class, items: m.items.WithLabelValues(label),
		bins: m.bins.WithLabelValues(label), lowerBound: m.lowerBound.WithLabelValues(label),
	}
	t.setGauges(stats)
	return t
}

// Close removes the class's gauges.
func (t *Tally) Close() {
	for _, gauges := range []*prometheus.GaugeVec{t.metrics.items, t.metrics.bins, t.metrics.lowerBound} {
		gauges.DeleteLabelValues(t.class.String())
	}
}

func (t *Tally) setGauges(stats fit.Stats) {
	t.items.Set(float64(stats.Items))
	t.bins.Set(float64(stats.Bins))
	t.lowerBound.Set(stats.Fill)
}

// Add counts an event of the next commit, and the position of its request.
func (t *Tally) Add(e *codec.Event, at core.Position) {
	switch {
	case e.Cause == codec.Expired:
		t.expired++
		return // it answers no request
	case e.Cause == codec.Dropped:
		t.dropped++
		return
	case e.Kind == codec.Updated && e.Bin != e.FromBin:
		t.moved++
	case e.Kind == codec.Rejected:
		t.rejected = append(t.rejected, *e)
	}
	t.kinds[slices.Index(kinds[:], e.Kind)]++
	if at.Arrival != t.arrival {
		t.stamps, t.arrival = append(t.stamps, at.Stamp), at.Arrival
	}
}

// BlockedCells yields the cell of each request that was blocked since the last Publish.
func (t *Tally) BlockedCells(yield func(string) bool) {
	for i := range t.rejected {
		if e := &t.rejected[i]; e.Reason == codec.Blocked && !yield(e.Cell) {
			return
		}
	}
}

// Publish moves the metrics after a commit, and returns how many requests that answered. Now is by the bus's clock.
func (t *Tally) Publish(stats fit.Stats, took time.Duration, now time.Time) (requests uint64) {
	m := t.metrics
	m.commitSeconds.Observe(took.Seconds())
	for _, stamp := range t.stamps {
		m.waitSeconds.Observe(max(now.Sub(time.Unix(0, stamp)), 0).Seconds())
	}
	m.moved.Add(float64(t.moved))
	m.expired.Add(float64(t.expired))
	m.dropped.Add(float64(t.dropped))
	for i, n := range t.kinds {
		if n > 0 {
			m.requests[i].Add(float64(n))
			requests += uint64(n)
		}
	}
	for i, e := range t.rejected {
		m.rejections.WithLabelValues(string(e.Reason)).Inc()
		if len(t.rejected)-i <= keptRejections {
			m.Latest.add(t.class, e)
		}
	}
	t.setGauges(stats)
	t.counts, t.stamps, t.arrival = counts{}, t.stamps[:0], 0
	return requests
}
