package dashboard

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/fragpack/fragpack/internal/broker/membership"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/inspect/lag"
	"github.com/fragpack/fragpack/internal/inspect/status"
)

const (
	// A page asks once a second, and should get a new sample each time.
	sampleInterval = 900 * time.Millisecond
	// patience is how long a request waits for its sample. It is less than a page or a scrape does.
	patience = 4 * time.Second
	// The history goes back for historyLength, and starts again after a gap in which nobody asked.
	historyLength, historyGap = 5 * time.Minute, 70 * time.Second
)

var errNotJoined = errors.New("the worker has not joined yet")

// overview is what the page polls.
type overview struct {
	Status  *status.Report `json:"status"` // the last that could be read; nil before the first
	History []sample       `json:"history"`
	Error   string         `json:"error,omitempty"` // why Status is stale
	Bus     string         `json:"bus"`
}

type sample struct {
	Time       int64   `json:"time"` // Unix milliseconds
	Rate       float64 `json:"rate"`
	Lag        uint64  `json:"lag"`
	WaitMs     float64 `json:"wait_ms"`
	Bins       int     `json:"bins"`
	LowerBound int     `json:"lower_bound"`
}

// sampler reads the deployment's status when a page or a scrape wants it, and at most once a second however many do.
type sampler struct {
	store  func() *store.Store
	wanted chan struct{}

	mu      sync.Mutex
	now     overview
	sampled time.Time     // when the latest reading began
	next    chan struct{} // closed and replaced after each reading

	lag, wait, unrouted, backlog, unserved, stopped, hazards, workers, paused, clock *prometheus.Desc

	consumerEvents, consumerSeconds, consumerRetention *prometheus.Desc
}

func newSampler(opened func() *store.Store) *sampler {
	gauge := func(name, help string, labels ...string) *prometheus.Desc {
		return prometheus.NewDesc("fragpack_"+name, help+" The same on every worker.", labels, nil)
	}
	return &sampler{
		store: opened, wanted: make(chan struct{}, 1), next: make(chan struct{}), now: overview{History: []sample{}},
		wait:     gauge("oldest_wait_seconds", "Age of the oldest request that is stored and not answered."),
		lag:      gauge("lag_requests", "Requests routed to a class and not yet answered.", "class"),
		unrouted: gauge("unrouted_messages", "Arrivals messages after the partitioner's checkpoint."),
		backlog:  gauge("backlog_ratio", "How full the arrivals stream is; at 1 producers are refused."),
		unserved: gauge("unserved_duties", "Classes, and the partitioner, that no live worker has."),
		stopped:  gauge("stopped_duties", "Classes, and the partitioner, that an error has stopped."),
		hazards:  gauge("stream_hazards", "Streams that were edited so that the server may drop messages."),
		paused:   gauge("paused_seconds", "Time that has not counted towards the ttl, in the class with the most."),
		clock:    gauge("clock_stopped", "1 while the ttl is paused in some class, so that its items cannot expire."),
		workers:  gauge("workers", "Workers whose lease holds."),

		consumerEvents:  gauge("consumer_lag_events", "Events that a consumer has not had.", "consumer", "kind"),
		consumerSeconds: gauge("consumer_lag_seconds", "Age of a consumer's oldest unread event.", "consumer", "kind"),
		consumerRetention: gauge("consumer_retention_ratio",
			"Share of the retention that a consumer's oldest unread event has used; at 1 it may go.", "consumer", "kind"),
	}
}

func (s *sampler) run(ctx context.Context) {
	var source *status.Source
	var sourceOf *store.Store
	for {
		select {
		case <-s.wanted:
		case <-ctx.Done():
			return
		}
		var report status.Report
		var err error
		began := time.Now()
		switch opened := s.store(); {
		case opened == nil:
			err = errNotJoined
		case !opened.Conn.IsConnected():
			err = errors.New("the worker has lost its connection to the bus")
		case opened != sourceOf:
			source, err = status.NewSource(opened)
			sourceOf = opened
		}
		if err == nil {
			source.MaxAge = sampleInterval / 2
			report, err = source.Report(ctx)
		}
		if err != nil {
			sourceOf = nil // what it knows of the streams may be out of date
		}
		s.record(began, report, err)
	}
}

func (s *sampler) record(began time.Time, r status.Report, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	close(s.next)
	s.next, s.sampled = make(chan struct{}), began
	if len(s.wanted) > 0 { // whoever asked meanwhile gets this reading
		<-s.wanted
	}
	if err != nil {
		s.now.Error = err.Error()
		return
	}
	point := sample{
		Time: r.Time.UnixMilli(), Rate: r.Rate, Lag: r.Lag, WaitMs: 1000 * r.Wait, Bins: r.Bins, LowerBound: r.LowerBound,
	}
	kept := []sample{}
	if before := s.now.Status; before != nil && r.Time.Sub(before.Time) < historyGap {
		if r.Requests >= before.Requests && r.Time.After(before.Time) {
			point.Rate = float64(r.Requests-before.Requests) / r.Time.Sub(before.Time).Seconds()
		}
		kept = slices.DeleteFunc(slices.Clone(s.now.History), func(old sample) bool {
			return point.Time-old.Time > historyLength.Milliseconds()
		})
	}
	s.now = overview{Status: &r, History: append(kept, point)}
}

// latest returns a sample that is new enough, or else the last one with an error.
func (s *sampler) latest() overview {
	s.mu.Lock()
	now, next, isFresh := s.now, s.next, time.Since(s.sampled) < sampleInterval
	if !isFresh && len(s.wanted) == 0 {
		s.wanted <- struct{}{}
	}
	s.mu.Unlock()
	if isFresh {
		return now
	}
	select {
	case <-next:
		s.mu.Lock()
		defer s.mu.Unlock()
		return s.now
	case <-time.After(patience):
		now.Error = "the bus is slow to answer"
		return now
	}
}

// Describe implements [prometheus.Collector].
func (s *sampler) Describe(out chan<- *prometheus.Desc) {
	for _, d := range []*prometheus.Desc{
		s.lag, s.wait, s.unrouted, s.backlog, s.unserved, s.stopped, s.hazards, s.workers, s.paused, s.clock,
		s.consumerEvents, s.consumerSeconds, s.consumerRetention,
	} {
		out <- d
	}
}

// Collect implements [prometheus.Collector]. Stale values are left out.
func (s *sampler) Collect(out chan<- prometheus.Metric) {
	now := s.latest()
	if now.Status == nil || now.Error != "" {
		return
	}
	gauge := func(d *prometheus.Desc, value float64, labels ...string) {
		out <- prometheus.MustNewConstMetric(d, prometheus.GaugeValue, value, labels...)
	}
	r := now.Status
	states := map[membership.State]float64{r.Partitioner.State: 1}
	for _, c := range r.Classes {
		gauge(s.lag, float64(c.Lag), strconv.Itoa(c.Class))
		states[c.State]++
	}
	if r.Invalid != nil {
		gauge(s.lag, float64(r.Invalid.Lag), core.Invalid.String())
		states[r.Invalid.State]++
	}
	for _, c := range r.Consumers {
		if c.Kind != lag.JetStream { // which NATS counts in frames
			gauge(s.consumerEvents, float64(c.Behind), c.Name, string(c.Kind))
		}
		gauge(s.consumerSeconds, c.Seconds, c.Name, string(c.Kind))
		gauge(s.consumerRetention, c.Retention, c.Name, string(c.Kind))
	}
	gauge(s.wait, r.Wait)
	gauge(s.unrouted, float64(r.Unrouted))
	gauge(s.backlog, r.Backlog)
	gauge(s.unserved, states[status.Unserved])
	gauge(s.stopped, states[membership.Stopped])
	gauge(s.hazards, float64(len(r.Hazards)))
	gauge(s.workers, float64(len(r.Workers)))
	gauge(s.paused, r.Paused)
	gauge(s.clock, map[bool]float64{true: 1}[r.ClockStopped])
}
