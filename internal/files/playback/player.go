package playback

import (
	"cmp"
	"strings"
	"time"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
)

// Why says what has led to an event.
type Why uint8

// The causes of events.
const (
	Asked     Why = iota // by a row
	HandedIn             // by a row whose device is live in another cell
	HandedOut            // the release in that cell or, if the new one gave no bin, the renewal
	Expiry
	Unsent // by a row that its station keeps to itself; the step has no event, only a cell and an id
)

// Step is an event, and how it came about.
type Step struct {
	codec.Event
	Why Why
	At  int64 // as in a Row
	// The row's own weight and fragility, with no fade margin. The fragility is 0 if the row is infeasible.
	ReadW, ReadF float64
}

// Player decides rows as a deployment would, and acts for their stations.
type Player struct {
	*engine.Local
	// Before, if set, hears of each request that is about to be decided.
	Before func(*codec.Record)
	Station

	rules      config.Rules
	classifier *codec.Classifier
	updates    bool
	ttl        int64              // in milliseconds
	due        int64              // no item expires before this, in milliseconds
	devices    map[string]*device // the live ones, by id; nil unless the rules are mobile
	step       Step
}

type device struct {
	cell           string
	sentAt, readAt int64
}

// NewPlayer returns a player that has seen no row. With updates, a later row of a live id is an update.
func NewPlayer(rules config.Rules, updates bool) (*Player, error) {
	local, err := engine.NewLocal(rules)
	p := &Player{Local: local, rules: rules, updates: updates, ttl: time.Duration(rules.TTL).Milliseconds()}
	if rules.Mobile {
		p.devices = map[string]*device{}
		p.classifier, _ = engine.NewClassifier(rules) // it fails only as NewLocal does
	}
	return p, err
}

// Play visits the expiries before a row, and then the row's own events. A step is valid only during the call.
func (p *Player) Play(row *Row, visit func(*Step)) {
	at := core.Position{Stamp: row.At, Arrival: uint64(row.Line)}
	p.expire(at.Millis(), visit)
	if p.updates && !row.Unnamed {
		p.MarkUpdate(&row.Request)
	}
	from, isLive := p.devices[row.ID]
	if !isLive || !row.Implied || from.cell == row.Cell {
		p.send(at, &row.Record, Asked, visit)
		return
	}
	p.send(at, &row.Record, HandedIn, visit)
	old := codec.Record{Request: codec.Request{Op: codec.Release, ID: row.ID, Cell: from.cell, ItemSeq: row.ItemSeq}}
	if p.step.Kind == codec.Rejected {
		old.Op = codec.Report
	}
	if p.step.Class.Set { // or else the row could not be read
		p.decide(at, &old, Step{Why: HandedOut}, visit)
	}
}

// send has a row decided as its station would send it, if at all.
func (p *Player) send(at core.Position, r *codec.Record, why Why, visit func(*Step)) {
	step, reading := Step{Why: why}, *r
	if p.classifier == nil || r.Op == codec.Release || !r.HasSize() || !p.classifier.Classify(&reading) {
		p.decide(at, r, step, visit)
		return
	}
	step.ReadW = reading.W
	if reading.Reason == "" {
		step.ReadF = reading.F
	}
	if d, ok := p.devices[r.ID]; ok && d.cell == r.Cell && r.Op != codec.Assign && !p.isDue(d, at.Stamp, p.rules.TTL) {
		d.readAt = at.Stamp
		step.Why, step.At, step.Cell, step.ID = Unsent, at.Stamp, r.Cell, r.ID
		p.step = step
		visit(&p.step)
		return
	}
	if p.FadeMargin > 0 && reading.Reason == "" {
		r = new(p.withMargin(&reading, p.rules.NoiseDBm))
	}
	p.decide(at, r, step, visit)
}

func (p *Player) decide(at core.Position, r *codec.Record, step Step, visit func(*Step)) {
	if p.Before != nil {
		p.Before(r)
	}
	answer, drop := p.DecideWithDrop(at, *r)
	if drop != nil {
		p.follow(Step{Event: *drop, Why: step.Why, At: at.Stamp}, visit)
	}
	step.Event, step.At = answer, at.Stamp
	if step.ReadW == 0 {
		step.ReadW, step.ReadF = answer.W, answer.F
	}
	p.follow(step, visit)
}

// follow notes in which cell the step's device is now, and visits the step.
func (p *Player) follow(step Step, visit func(*Step)) {
	p.step = step
	switch e := &p.step; {
	case p.devices == nil:
	case e.Kind == codec.Assigned, e.Kind == codec.Updated && e.Why == HandedIn:
		p.devices[strings.Clone(e.ID)] = &device{strings.Clone(e.Cell), e.At, e.At}
	case p.devices[e.ID] == nil || p.devices[e.ID].cell != e.Cell:
	case e.Kind == codec.Released:
		delete(p.devices, e.ID)
	default:
		p.devices[e.ID].sentAt, p.devices[e.ID].readAt = e.At, e.At
	}
	visit(&p.step)
}

// expire goes from one deadline to the next, so that each expiry has its own time.
func (p *Player) expire(now int64, visit func(*Step)) {
	for p.ttl > 0 && p.due < now {
		deadline := p.due
		p.Expire(core.Position{Stamp: (deadline + 1) * int64(time.Millisecond)}, func(e codec.Event) {
			p.follow(Step{Event: e, Why: Expiry, At: deadline * int64(time.Millisecond)}, visit)
		})
		p.due = cmp.Or(p.NextDeadline(), now+p.ttl)
	}
}
