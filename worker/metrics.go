package worker

import (
	"fmt"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core"
)

var (
	kinds   = [...]codec.Kind{codec.Assigned, codec.Released, codec.Updated, codec.Duplicate, codec.Rejected}
	reasons = [...]codec.Reason{
		codec.Malformed, codec.Invalid, codec.Infeasible, codec.OutOfRange, codec.TooLarge, codec.IDInUse, codec.UnknownID, codec.ClassFull,
		codec.Blocked,
	}
)

// metrics covers what this worker does. No label holds an id or a cell.
type metrics struct {
	requests                                    [len(kinds)]prometheus.Counter
	rejections, asks                            *prometheus.CounterVec
	items, bins, lowerBound                     *prometheus.GaugeVec
	commitSeconds                               prometheus.Histogram
	moved, expired, foreign                     prometheus.Counter
	ownerChanges, disagreements, snapshotFaults prometheus.Counter
}

func newMetrics(registry prometheus.Registerer) (*metrics, error) {
	counter := func(name, help string) prometheus.CounterOpts {
		return prometheus.CounterOpts{Namespace: "fragpack", Name: name, Help: help}
	}
	byClass := func(name, help string) *prometheus.GaugeVec {
		return prometheus.NewGaugeVec(prometheus.GaugeOpts(counter(name, help)), []string{"class"})
	}
	requests := prometheus.NewCounterVec(counter("requests_total", "Requests answered, by the kind of their event."), []string{"kind"})
	m := &metrics{
		rejections: prometheus.NewCounterVec(counter("rejections_total", "Requests rejected, by reason."), []string{"reason"}),
		asks:       prometheus.NewCounterVec(counter("asks_total", "Calls on the ask subject, by outcome: answered, an error code, or bad_address."), []string{"outcome"}),
		items:      byClass("live_items", "Live items in each class that this worker owns."),
		bins:       byClass("bins", "Non-empty bins in each class that this worker owns."),
		lowerBound: byClass("lower_bound_bins", "Sum of w/f over the live items; no packing takes fewer bins than the total."),
		commitSeconds: prometheus.NewHistogram(prometheus.HistogramOpts{
			Namespace: "fragpack", Name: "commit_seconds", Help: "Time to store a frame of events, retries included.",
			Buckets: prometheus.ExponentialBuckets(0.00025, 2, 15),
		}),
		moved:          prometheus.NewCounter(counter("moved_total", "Updates that moved their item to another bin.")),
		expired:        prometheus.NewCounter(counter("expired_total", "Items released because they were not renewed in time.")),
		foreign:        prometheus.NewCounter(counter("foreign_messages_total", "Messages on the workers' own subjects that no worker of this deployment wrote.")),
		ownerChanges:   prometheus.NewCounter(counter("owner_changes_total", "Times that this worker took up a class or the partitioner.")),
		disagreements:  prometheus.NewCounter(counter("stream_disagreements_total", "Times that one stream had lost what another vouches for.")),
		snapshotFaults: prometheus.NewCounter(counter("snapshot_faults_total", "Snapshots that could not be stored or loaded.")),
	}
	for i, kind := range kinds {
		m.requests[i] = requests.WithLabelValues(string(kind))
	}
	for _, reason := range reasons {
		m.rejections.WithLabelValues(string(reason))
	}
	if registry == nil {
		return m, nil
	}
	for _, c := range []prometheus.Collector{
		requests, m.rejections, m.asks, m.items, m.bins, m.lowerBound, m.commitSeconds,
		m.moved, m.expired, m.foreign, m.ownerChanges, m.disagreements, m.snapshotFaults,
	} {
		if err := registry.Register(c); err != nil {
			return nil, fmt.Errorf("register the worker's metrics: %w", err)
		}
	}
	return m, nil
}

type classGauges struct{ items, bins, lowerBound prometheus.Gauge }

func (m *metrics) class(c core.Class) classGauges {
	label := c.String()
	return classGauges{m.items.WithLabelValues(label), m.bins.WithLabelValues(label), m.lowerBound.WithLabelValues(label)}
}

func (m *metrics) forget(c core.Class) {
	for _, gauges := range []*prometheus.GaugeVec{m.items, m.bins, m.lowerBound} {
		gauges.DeleteLabelValues(c.String())
	}
}

func (g classGauges) set(stats fit.Stats) {
	g.items.Set(float64(stats.Items))
	g.bins.Set(float64(stats.Bins))
	g.lowerBound.Set(stats.Fill)
}
