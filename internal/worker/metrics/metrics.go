// Package metrics counts what one worker does. No label holds an id or a cell.
package metrics

import (
	"fmt"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/fragpack/fragpack/codec"
)

var (
	kinds   = [...]codec.Kind{codec.Assigned, codec.Released, codec.Updated, codec.Duplicate, codec.Rejected}
	reasons = [...]codec.Reason{
		codec.Malformed, codec.Invalid, codec.Infeasible, codec.OutOfRange, codec.TooLarge,
		codec.IDInUse, codec.UnknownID, codec.ClassFull, codec.Blocked, codec.Stale,
	}
)

// Metrics is safe for concurrent use.
type Metrics struct {
	Asks                                                 *prometheus.CounterVec
	Foreign, OwnerChanges, Disagreements, SnapshotFaults prometheus.Counter
	Utilization, Refusing                                prometheus.Gauge
	Latest                                               Rejections

	// Only a Tally moves these.
	requests                   [len(kinds)]prometheus.Counter
	rejections                 *prometheus.CounterVec
	items, bins, lowerBound    *prometheus.GaugeVec
	commitSeconds, waitSeconds prometheus.Histogram
	moved, expired, dropped    prometheus.Counter
}

// New returns the metrics, and adds them to a registry unless that is nil.
func New(registry prometheus.Registerer) (*Metrics, error) {
	options := func(name, help string) prometheus.CounterOpts {
		return prometheus.CounterOpts{Namespace: "fragpack", Name: name, Help: help}
	}
	counter := func(name, help string) prometheus.Counter { return prometheus.NewCounter(options(name, help)) }
	gauge := func(name, help string) prometheus.Gauge {
		return prometheus.NewGauge(prometheus.GaugeOpts(options(name, help)))
	}
	countBy := func(label, name, help string) *prometheus.CounterVec {
		return prometheus.NewCounterVec(options(name, help), []string{label})
	}
	byClass := func(name, help string) *prometheus.GaugeVec {
		return prometheus.NewGaugeVec(prometheus.GaugeOpts(options(name, help)), []string{"class"})
	}
	requests := countBy("kind", "requests_total", "Requests answered, by the kind of their event.")
	m := &Metrics{
		rejections: countBy("reason", "rejections_total", "Requests rejected, by reason."),
		Asks: countBy("outcome", "asks_total",
			"Calls on the ask subject, by outcome: answered, an error code, or bad_address."),
		items: byClass("live_items", "Live items in each class that this worker owns."),
		bins:  byClass("bins", "Non-empty bins in each class that this worker owns."),
		lowerBound: byClass("lower_bound_bins",
			"Sum of w/f over the live items; no packing takes fewer bins than the total."),
		commitSeconds: prometheus.NewHistogram(prometheus.HistogramOpts{
			Namespace: "fragpack", Name: "commit_seconds", Help: "Time to store a frame of events, retries included.",
			Buckets: prometheus.ExponentialBuckets(0.00025, 2, 15),
		}),
		waitSeconds: prometheus.NewHistogram(prometheus.HistogramOpts{
			Namespace: "fragpack", Name: "wait_seconds", Buckets: prometheus.ExponentialBuckets(0.0005, 2, 18),
			Help: "Time from the storage of an arrival to the commit of its events, counted once in each of its classes.",
		}),
		Utilization: gauge("utilization", "How full this worker is: its share of its cores, or 1 while it is behind."),
		Refusing:    gauge("refusing_calls", "1 while this worker refuses calls, or holds them for over a second."),
		moved:       counter("moved_total", "Updates that moved their item to another bin."),
		expired:     counter("expired_total", "Items released because they were not renewed in time."),
		dropped:     counter("dropped_total", "Items released because they had grown heavier and fitted nowhere."),
		Foreign: counter("foreign_messages_total",
			"Messages on the workers' own subjects that no worker of this deployment wrote."),
		OwnerChanges:   counter("owner_changes_total", "Times that this worker took up a class or the partitioner."),
		Disagreements:  counter("stream_disagreements_total", "Times that one stream had lost what another vouches for."),
		SnapshotFaults: counter("snapshot_faults_total", "Snapshots that could not be stored or loaded."),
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
		requests, m.rejections, m.Asks, m.items, m.bins, m.lowerBound, m.commitSeconds, m.waitSeconds,
		m.Utilization, m.Refusing, m.moved, m.expired, m.dropped,
		m.Foreign, m.OwnerChanges, m.Disagreements, m.SnapshotFaults,
	} {
		if err := registry.Register(c); err != nil {
			return nil, fmt.Errorf("register the worker's metrics: %w", err)
		}
	}
	return m, nil
}
