// Package status describes a whole deployment from what is stored on the bus,
// so the answer is the same from anywhere, even with no worker running. Only the
// ranking of cells comes from the owners.
package status

import (
	"cmp"
	"context"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/membership"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/inspect/lag"
)

const (
	maxRejections = 10
	// Unserved is the state of a duty that no live worker has.
	Unserved membership.State = "unserved"
)

// Report is a deployment at one moment.
type Report struct {
	Time      time.Time    `json:"time"`
	Namespace string       `json:"namespace"`
	Rules     config.Rules `json:"rules"`

	Requests   uint64  `json:"requests"` // answered, ever
	Expired    uint64  `json:"expired"`  // items, ever
	Dropped    uint64  `json:"dropped"`
	Moved      uint64  `json:"moved"` // these two are counted from format 3 on
	Stale      uint64  `json:"stale"`
	Rate       float64 `json:"rate"` // requests a second, smoothed over a few seconds
	LiveItems  int     `json:"live_items"`
	Bins       int     `json:"bins"`
	LowerBound int     `json:"lower_bound"`         // ⌈Σ w/f⌉
	Lag        uint64  `json:"lag"`                 // requests routed and not answered
	Unrouted   uint64  `json:"unrouted"`            // arrivals messages after the partitioner's checkpoint
	Backlog    float64 `json:"backlog"`             // how full the arrivals stream is, from 0 to 1
	Wait       float64 `json:"oldest_wait_seconds"` // of any request that is stored and not answered

	RulesChanged time.Time `json:"rules_changed,omitzero"`
	// Paused is how many seconds have not counted towards the ttl, in the class that has had the most such.
	Paused float64 `json:"paused_seconds"`
	// ClockStopped says that some class's time does not count now, so its items cannot expire.
	ClockStopped bool `json:"clock_stopped"`

	Partitioner Duty               `json:"partitioner"`
	Classes     []Class            `json:"classes"`
	Invalid     *Class             `json:"invalid,omitempty"` // the requests that have no class
	Workers     []string           `json:"workers"`
	Ask         map[string]string  `json:"ask"`         // by worker: "offered", or why it is not
	Utilization map[string]float64 `json:"utilization"` // by worker, from 0 to 1; those of earlier releases are absent
	Refusing    []string           `json:"refusing"`    // workers that refuse calls, or hold them for long
	Overloaded  bool               `json:"overloaded"`  // some worker does, or requests wait though every duty is active
	// Workers that have lost their lease, but may still be given calls.
	Silent     []string               `json:"silent"`
	Unprobed   []string               `json:"unprobed"` // members whose death is noticed only when their lease ends
	Rejections []membership.Rejection `json:"rejections"`
	Hazards    []string               `json:"hazards"`        // of streams that are not as the workers set them up
	Disk       string                 `json:"disk,omitempty"` // why the bus cannot write, if it says

	Departures []membership.Departure `json:"departures,omitempty"` // within the last hour, as the workers have seen them

	Problems map[string]string `json:"problems,omitempty"` // by worker; those that are no one duty's

	Consumers      lag.List `json:"consumers"`
	ConsumersError string   `json:"consumers_error,omitempty"` // why some may be missing

	// Only the command adds these, since they take the owners' time.
	Cells *Cells `json:"cells,omitempty"`
}

// Duty says who does something, and how that is going.
type Duty struct {
	Owner   string           `json:"owner"`
	State   membership.State `json:"state"`
	Rate    float64          `json:"rate"`
	Problem string           `json:"problem,omitempty"`
}

// Class is one class's part of a report.
type Class struct {
	Class int `json:"class"`
	Duty
	MinFragility float64 `json:"min_fragility"`
	MaxFragility float64 `json:"max_fragility"`
	Requests     uint64  `json:"requests"`
	LiveItems    int     `json:"live_items"`
	Bins         int     `json:"bins"`
	Lag          uint64  `json:"lag"`
}

// Source makes reports. Each after the first is cheap. It is not safe for concurrent use.
type Source struct {
	// MaxAge lets a report use a reading of the progress that the store has made for somebody else.
	MaxAge time.Duration

	store           *store.Store
	scheme          *classes.Scheme
	lowest, highest int // of the classes
	health          store.Health
	healthRead      time.Time
	consumers       consumers
}

// NewSource returns a source of reports on a deployment.
func NewSource(s *store.Store) (*Source, error) {
	scheme, err := s.Settings.Rules.Scheme()
	if err != nil {
		return nil, err
	}
	lowest, highest, err := engine.ClassRange(s.Settings.Rules)
	return &Source{store: s, scheme: scheme, lowest: lowest, highest: highest}, err
}

// Report reads the deployment's present state.
func (s *Source) Report(ctx context.Context) (Report, error) {
	if err := s.refreshHealth(ctx); err != nil {
		return Report{}, err
	}
	arrivals, err := s.store.Arrivals.Info(ctx, "")
	if err != nil {
		return Report{}, err
	}
	progress, err := s.store.Progress(ctx, s.MaxAge)
	if err != nil {
		return Report{}, err
	}
	wait, err := s.oldestWait(ctx, progress, arrivals)
	if err != nil {
		return Report{}, err
	}
	view, err := membership.Load(ctx, s.store.Bus)
	if err != nil {
		return Report{}, err
	}
	history, err := s.store.History(ctx)
	if err != nil {
		return Report{}, err
	}
	r := Report{
		Time: progress.Time, Wait: wait.Round(time.Millisecond).Seconds(),
		Utilization: map[string]float64{}, Problems: map[string]string{}, Refusing: []string{},
		Namespace: s.store.Namespace, Rules: history.Rules(), RulesChanged: history.Latest().Time,
		Partitioner: dutyOf(view, membership.Partitioner),
		Unrouted:    arrivals.State.LastSeq - min(arrivals.State.LastSeq, progress.Checkpoint.Arrival.StreamSeq),
		Classes:     []Class{}, Workers: []string{}, Silent: []string{}, Unprobed: []string{},
		Ask:        map[string]string{},
		Rejections: []membership.Rejection{}, Hazards: s.health.Hazards,
	}
	r.Backlog = max(0, float64(arrivals.State.Bytes)/float64(cmp.Or(arrivals.Config.MaxBytes, -1)))
	s.addClasses(&r, progress, view)
	s.addConsumers(ctx, &r, progress, history.Retention())
	r.addClocks(progress.Checkpoint, arrivals.TimeStamp.UnixMilli())
	for _, m := range view.Members() {
		r.addWorker(m)
	}
	r.tidyDepartures()
	r.Overloaded = len(r.Refusing) > 0 || (wait > membership.LongWait && r.isAllActive())
	if len(r.Workers) == 0 { // or else they know, and for longer than the bucket does
		for _, m := range view.Lapsed() {
			if !membership.IsGone(ctx, s.store.Bus, m) {
				r.Silent = append(r.Silent, m.Node)
			}
		}
	}
	if r.isTroubled() {
		r.Disk = s.store.DiskFault(ctx)
	}
	r.Silent = slices.DeleteFunc(r.Silent, func(node string) bool { return slices.Contains(r.Workers, node) })
	slices.Sort(r.Silent)
	r.Silent = slices.Compact(r.Silent)
	slices.SortStableFunc(r.Rejections, func(a, b membership.Rejection) int { return b.Time.Compare(a.Time) })
	r.Rejections = r.Rejections[:min(len(r.Rejections), maxRejections)]
	return r, nil
}

func (r *Report) addWorker(m *membership.Record) {
	r.Workers, r.Rejections = append(r.Workers, m.Node), append(r.Rejections, m.Rejections...)
	r.Ask[m.Node] = cmp.Or(m.Ask, "it is of an earlier release")
	r.Silent, r.Departures = append(r.Silent, m.Silent...), append(r.Departures, m.Departures...)
	if m.Probe == "" {
		r.Unprobed = append(r.Unprobed, m.Node)
	}
	if m.Utilization != nil {
		r.Utilization[m.Node] = *m.Utilization
	}
	if m.Problem != "" {
		r.Problems[m.Node] = m.Problem
	}
	if m.Refusing {
		r.Refusing = append(r.Refusing, m.Node)
	}
}

// tidyDepartures keeps the earliest notice of each worker that is still away.
func (r *Report) tidyDepartures() {
	slices.SortFunc(r.Departures, func(a, b membership.Departure) int { return a.Time.Compare(b.Time) })
	named := slices.Clone(r.Workers)
	r.Departures = slices.DeleteFunc(r.Departures, func(d membership.Departure) bool {
		isNamed := slices.Contains(named, d.Node)
		named = append(named, d.Node)
		return isNamed
	})
}

// isAllActive reports whether no fault explains why requests wait.
func (r *Report) isAllActive() bool {
	isActive := func(d Duty) bool { return d.State == membership.Active && d.Problem == "" }
	isStuck := func(c Class) bool { return c.Lag > 0 && !isActive(c.Duty) }
	return isActive(r.Partitioner) && !slices.ContainsFunc(r.Classes, isStuck) &&
		(r.Invalid == nil || !isStuck(*r.Invalid))
}

func (r *Report) addClocks(checkpoint store.Checkpoint, unixMs int64) {
	if checkpoint.Timeline == nil {
		return
	}
	for class := range checkpoint.Classes {
		if clock := checkpoint.Timeline.Clock(class, unixMs); class != core.Invalid {
			r.Paused = max(r.Paused, float64(clock.Behind(unixMs))/1000)
			r.ClockStopped = r.ClockStopped || clock.StoppedAt != 0
		}
	}
}

func (r *Report) isTroubled() bool {
	return len(r.Workers) == 0 || r.Partitioner.Problem != "" ||
		slices.ContainsFunc(r.Classes, func(c Class) bool { return c.Problem != "" })
}

// refreshHealth looks at the streams' configuration now and then, since that takes a request for each.
func (s *Source) refreshHealth(ctx context.Context) (err error) {
	if time.Since(s.healthRead) < 5*time.Second {
		return nil
	}
	s.health, err = s.store.Health(ctx)
	if err = cmp.Or(err, s.health.Missing); err == nil {
		s.healthRead = time.Now()
	}
	return err
}

func (s *Source) addClasses(r *Report, progress *store.Progress, view *membership.View) {
	fill := 0.0
	for _, number := range slices.Sorted(maps.Keys(progress.Commits)) {
		if !progress.IsUsed(number) {
			continue
		}
		last := progress.Commits[number]
		c := Class{
			Duty: dutyOf(view, membership.DutyOf(number)), Requests: last.Requests(),
			LiveItems: last.Items, Bins: last.Bins, Lag: progress.Lag(number),
		}
		if n := int(number); s.lowest <= n && n <= s.highest {
			c.Class = n
			c.MinFragility, c.MaxFragility = r.Rules.MinFragility, r.Rules.MaxFragility
			if r.Rules.ClassifyBy == config.ByFragility {
				c.MinFragility, c.MaxFragility = s.scheme.Bounds(n)
			}
			r.Classes = append(r.Classes, c)
		} else if number == core.Invalid {
			r.Invalid = &c
		}
		r.Requests, r.Rate, r.Lag = r.Requests+c.Requests, r.Rate+c.Rate, r.Lag+c.Lag
		r.Expired, r.Moved, r.Stale = r.Expired+last.Expired, r.Moved+last.Moved, r.Stale+last.Stale
		r.Dropped += last.Dropped
		r.LiveItems, r.Bins, fill = r.LiveItems+c.LiveItems, r.Bins+c.Bins, fill+last.Fill
	}
	r.LowerBound = max(int(math.Ceil(fill-1e-6)), min(r.LiveItems, 1))
}

func dutyOf(view *membership.View, duty membership.Duty) Duty {
	m := cmp.Or(view.ActiveOn(duty, ""), view.Planned(duty))
	if m == nil {
		return Duty{State: Unserved}
	}
	work := m.Work[duty]
	return Duty{m.Node, cmp.Or(work.State, membership.Recovering), work.Load, work.Problem}
}
