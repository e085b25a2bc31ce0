package sink

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

type metrics struct {
	events, failures prometheus.Counter
	gaps             *prometheus.CounterVec
	shards, stale    prometheus.Gauge
	transactions     prometheus.Histogram
}

func newMetrics(registry prometheus.Registerer) *metrics {
	with := promauto.With(registry)
	named := func(name, help string) prometheus.Opts {
		return prometheus.Opts{Name: "fragpack_sink_" + name, Help: help}
	}
	m := &metrics{
		events:   with.NewCounter(prometheus.CounterOpts(named("events_total", "Events written."))),
		failures: with.NewCounter(prometheus.CounterOpts(named("failures_total", "Tries that have failed."))),
		gaps:     with.NewCounterVec(prometheus.CounterOpts(named("gaps_total", "Gaps recorded.")), []string{"cause"}),
		shards:   with.NewGauge(prometheus.GaugeOpts(named("shards", "Parts of the classes that this sink holds."))),
		stale:    with.NewGauge(prometheus.GaugeOpts(named("stale_classes", "Classes whose live items are to be rebuilt."))),
		transactions: with.NewHistogram(prometheus.HistogramOpts{
			Name: "fragpack_sink_transaction_seconds", Help: "Time to write a batch.",
		}),
	}
	for _, cause := range []Cause{Retention, Loss, Rewind} {
		m.gaps.WithLabelValues(string(cause))
	}
	return m
}

func (m *metrics) note(b *Batch, took time.Duration) {
	m.events.Add(float64(len(b.Events)))
	m.transactions.Observe(took.Seconds())
	for _, gap := range b.Gaps {
		m.gaps.WithLabelValues(string(gap.Cause)).Inc()
	}
}
