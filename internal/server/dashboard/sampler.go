package dashboard

import (
	"context"
	"errors"
	"strconv"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/membership"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/inspect/status"
)

const (
	sampleInterval = time.Second
	keptSamples    = 300
)

// overview is what the page polls.
type overview struct {
	Status  *status.Report `json:"status"` // the last that could be read; nil before the first
	History []sample       `json:"history"`
	Error   string         `json:"error,omitempty"` // why Status is stale
}

type sample struct {
	Time       int64   `json:"time"` // Unix milliseconds
	Rate       float64 `json:"rate"`
	Lag        uint64  `json:"lag"`
	Bins       int     `json:"bins"`
	LowerBound int     `json:"lower_bound"`
}

// sampler reads the deployment's status once a second, however many watch.
type sampler struct {
	bus    *bus.Bus
	source *status.Source // dropped after an error, since what it has cached may be out of date

	mu  sync.Mutex
	now overview

	lag, unrouted, backlog, unserved, stopped, hazards, workers, paused, clock *prometheus.Desc
}

func newSampler(b *bus.Bus) *sampler {
	gauge := func(name, help string, labels ...string) *prometheus.Desc {
		return prometheus.NewDesc("fragpack_"+name, help+" The same on every worker.", labels, nil)
	}
	return &sampler{
		bus: b, now: overview{History: []sample{}},
		lag:      gauge("lag_requests", "Requests routed to a class and not yet answered.", "class"),
		unrouted: gauge("unrouted_messages", "Arrivals messages after the partitioner's checkpoint."),
		backlog:  gauge("backlog_ratio", "How full the arrivals stream is; at 1 producers are refused."),
		unserved: gauge("unserved_duties", "Classes, and the partitioner, that no live worker has."),
		stopped:  gauge("stopped_duties", "Classes, and the partitioner, that an error has stopped."),
		hazards:  gauge("stream_hazards", "Streams that were edited so that the server may drop messages."),
		paused:   gauge("paused_seconds", "Time that has not counted towards the ttl, in the class with the most."),
		clock:    gauge("clock_stopped", "1 while the ttl is paused in some class, so that its items cannot expire."),
		workers:  gauge("workers", "Workers whose lease holds."),
	}
}

func (s *sampler) run(ctx context.Context) {
	for pace := bus.Backoff(ctx); ; {
		report, err := s.read(ctx)
		s.record(report, err)
		wait := sampleInterval
		if err != nil {
			s.source, wait = nil, pace.NextBackOff()
		}
		select {
		case <-time.After(wait):
		case <-ctx.Done():
		}
		if ctx.Err() != nil {
			return
		}
	}
}

func (s *sampler) read(ctx context.Context) (status.Report, error) {
	if !s.bus.Conn.IsConnected() {
		return status.Report{}, errors.New("the worker has lost its connection to the bus")
	}
	if s.source == nil {
		opened, err := store.Open(ctx, s.bus)
		if err == nil {
			s.source, err = status.NewSource(opened)
		}
		if err != nil {
			return status.Report{}, err
		}
	}
	return s.source.Report(ctx)
}

func (s *sampler) record(r status.Report, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err != nil {
		s.now.Error = err.Error()
		return
	}
	point := sample{Time: r.Time.UnixMilli(), Lag: r.Lag, Bins: r.Bins, LowerBound: r.LowerBound}
	if before := s.now.Status; before != nil && r.Requests >= before.Requests {
		point.Rate = float64(r.Requests-before.Requests) / r.Time.Sub(before.Time).Seconds()
	}
	kept := s.now.History[max(0, len(s.now.History)+1-keptSamples):]
	s.now = overview{Status: &r, History: append(kept, point)}
}

func (s *sampler) latest() overview {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.now
}

// Describe implements [prometheus.Collector].
func (s *sampler) Describe(out chan<- *prometheus.Desc) {
	for _, d := range []*prometheus.Desc{
		s.lag, s.unrouted, s.backlog, s.unserved, s.stopped, s.hazards, s.workers, s.paused, s.clock,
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
	gauge(s.unrouted, float64(r.Unrouted))
	gauge(s.backlog, r.Backlog)
	gauge(s.unserved, states[status.Unserved])
	gauge(s.stopped, states[membership.Stopped])
	gauge(s.hazards, float64(len(r.Hazards)))
	gauge(s.workers, float64(len(r.Workers)))
	gauge(s.paused, r.Paused)
	gauge(s.clock, map[bool]float64{true: 1}[r.ClockStopped])
}
