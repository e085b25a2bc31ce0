package engine

import (
	"maps"
	"slices"
	"time"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/frame"
)

// TickLife is how long the clocks run after a clock tick, when outages do not count.
const TickLife = 3 * time.Second

// Timeline is what the arrivals so far say of the rules and of the classes' clocks. A namespace has one
// from format 3 on. It is a pure function of the arrivals, and the partitioner's checkpoint holds it.
type Timeline struct {
	Rules    frame.Rules               `json:"rules"`
	LastTick int64                     `json:"beat,omitzero"` // the latest, in Unix milliseconds; 0 unless the ttl pauses
	Clocks   map[core.Class]core.Clock `json:"clocks"`
	// Calls says that stations may depend on a worker to take their calls, since one has under the present pauses.
	Calls bool `json:"calls,omitzero"`
}

// IsStopped reports whether every clock stands at a moment, for lack of a clock tick.
func (t *Timeline) IsStopped(unixMs int64) bool {
	return t != nil && t.LastTick != 0 && unixMs > t.LastTick+TickLife.Milliseconds()
}

// Clock returns a class's clock at a moment that is not before the latest arrival.
func (t *Timeline) Clock(class core.Class, unixMs int64) core.Clock {
	if t.IsStopped(unixMs) {
		return stop(t.Clocks[class], t.LastTick+TickLife.Milliseconds())
	}
	return t.Clocks[class]
}

func stop(c core.Clock, unixMs int64) core.Clock {
	c.StoppedAt = c.At(unixMs)
	return c
}

func resume(c core.Clock, unixMs int64) core.Clock {
	c.Paused, c.StoppedAt = c.Behind(unixMs), 0
	return c
}

// Router follows the arrivals in their order. It gives each request its class, and the effective rules by which
// to decide it.
type Router struct {
	Timeline *Timeline
	// Turn is raised whenever some class's effective rules may have changed.
	Turn int

	rules      config.Rules
	classifier *codec.Classifier
	classes    map[core.Class]bool // that have had a request
	stopped    bool
}

// NewRouter returns a router at the start of a namespace with the given first rules or, if
// there is a timeline, at its end. It takes the timeline over.
func NewRouter(first config.Rules, timeline *Timeline) (*Router, error) {
	r := &Router{Timeline: timeline, rules: first, classes: map[core.Class]bool{}}
	if timeline != nil {
		r.rules = timeline.Rules.Rules
	} else if core.FormatOf(first) >= core.FormatRules {
		r.startTimeline()
	}
	var err error
	r.classifier, err = NewClassifier(r.rules)
	return r, err
}

// Pauses reports whether the clocks run only while clock ticks come.
func Pauses(rules config.Rules) bool { return rules.PauseTTL && rules.TTL > 0 }

func (r *Router) startTimeline() {
	r.Timeline = &Timeline{Clocks: map[core.Class]core.Clock{}}
	r.Timeline.Rules.Rules = r.rules
}

// Route classifies a record, and returns the class that must answer it.
func (r *Router) Route(record *codec.Record) core.Class { return Route(r.classifier, record) }

// Open is called before a class's first request, and for each class that had one before the router was made.
func (r *Router) Open(class core.Class) { r.classes[class] = true }

// Advance is called with the stamp of each arrival, before its requests or its tick.
func (r *Router) Advance(unixMs int64) {
	if r.Timeline == nil {
		return
	}
	if r.Timeline.LastTick == 0 && Pauses(r.rules) {
		r.Timeline.LastTick = unixMs
	}
	if stopped := r.Timeline.IsStopped(unixMs); stopped != r.stopped {
		r.stopped = stopped
		r.Turn++
	}
}

// Effective returns the effective rules of a class's request at a moment.
func (r *Router) Effective(class core.Class, unixMs int64) core.EffectiveRules {
	if r.Timeline == nil {
		return core.EffectiveRules{}
	}
	t := EffectiveRulesOf(r.rules)
	t.Lowered, t.Clock = r.Timeline.Rules.Lowered, r.Timeline.Clock(class, unixMs)
	if changed := r.Timeline.Rules.Time; !changed.IsZero() {
		t.Changed = changed.UnixMilli()
	}
	return t
}

// EffectiveRulesOf returns the effective rules of some rules, with a clock that has never stopped.
func EffectiveRulesOf(rules config.Rules) core.EffectiveRules {
	t := core.EffectiveRules{
		Policy: string(rules.Policy), MaxBins: int64(rules.MaxBins), MaxLive: int64(rules.MaxLiveItems),
		TTL: time.Duration(rules.TTL).Milliseconds(), MoveGain: -1, Mobile: rules.Mobile, DropLouder: rules.DropLouder,
	}
	if rules.MoveGain.On {
		t.MoveGain = rules.MoveGain.Least
	}
	return t
}

// Tick takes in a tick. Tell must give a class the time, by the effective rules that it then has.
func (r *Router) Tick(at core.Position, tick frame.Tick, tell func(core.Class, core.Position)) {
	switch tick.Kind {
	case frame.Overdue:
		for _, class := range tick.Classes {
			if r.classes[class] { // any other has nothing to expire
				tell(class, at)
			}
		}
	case frame.ClockTick, frame.CallClockTick:
		if Pauses(r.rules) {
			r.Timeline.Calls = r.Timeline.Calls || tick.Kind == frame.CallClockTick
			r.clockTick(at.Millis(), tick.Classes)
		}
	case frame.NewRules:
		if !r.accepts(tick.Rules) {
			return
		}
		// What is overdue expires by the old rules, whether or not its class had heard the time.
		classes := slices.Sorted(maps.Keys(r.classes))
		for _, class := range classes {
			tell(class, at)
		}
		r.change(at.Millis(), tick.Rules)
		at.Index++
		for _, class := range classes {
			tell(class, at)
		}
	}
}

// accepts passes over a change that is repeated or overtaken, and one that no operator could have made.
func (r *Router) accepts(next frame.Rules) bool {
	rules := r.rules
	rules.Mobile = rules.Mobile && next.Rules.Mobile // the settings decide, if a power cut has set them back
	return (r.Timeline == nil || next.Time.After(r.Timeline.Rules.Time)) && rules.CheckChange(next.Rules) == nil
}

func (r *Router) clockTick(unixMs int64, stuck []core.Class) {
	t := r.Timeline
	for class := range r.classes {
		clock := resume(t.Clock(class, unixMs), unixMs)
		if _, isStuck := slices.BinarySearch(stuck, class); isStuck {
			clock = stop(clock, unixMs)
		}
		if clock != t.Clocks[class] {
			t.Clocks[class] = clock
			r.Turn++
		}
	}
	t.LastTick = unixMs
	r.Advance(unixMs)
}

func (r *Router) change(unixMs int64, next frame.Rules) {
	if r.Timeline == nil {
		r.startTimeline()
	}
	t, before := r.Timeline, r.rules
	if !Pauses(next.Rules) {
		r.clockTick(unixMs, nil)
		t.LastTick, t.Calls = 0, false
	}
	if (before.TTL == 0) != (next.Rules.TTL == 0) {
		for class := range r.classes {
			clock := t.Clocks[class]
			clock.Undated = core.Never
			if next.Rules.TTL > 0 {
				clock.Undated = clock.At(unixMs) + time.Duration(next.Rules.TTL).Milliseconds()
			}
			t.Clocks[class] = clock
		}
	}
	t.Rules, r.rules = next, next.Rules
	r.classifier, _ = NewClassifier(r.rules) // the rules are valid
	r.Turn++
	r.Advance(unixMs)
}
