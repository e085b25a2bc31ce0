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
)

// Step is an event, and how it came about.
type Step struct {
	codec.Event
	Why Why
	At  int64 // as in a Row
}

// Player decides rows as a deployment would, and acts for their stations.
type Player struct {
	*engine.Local
	// Before, if set, hears of each request that is about to be decided.
	Before func(*codec.Record)

	updates bool
	ttl     int64             // in milliseconds
	due     int64             // no item expires before this, in milliseconds
	cells   map[string]string // of each live device, by id; nil unless the rules are mobile
	step    Step
}

// NewPlayer returns a player that has seen no row. With updates, a later row of a live id is an update.
func NewPlayer(rules config.Rules, updates bool) (*Player, error) {
	local, err := engine.NewLocal(rules)
	p := &Player{Local: local, updates: updates, ttl: time.Duration(rules.TTL).Milliseconds()}
	if rules.Mobile {
		p.cells = map[string]string{}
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
	from, isLive := p.cells[row.ID]
	if !isLive || !row.Implied || from == row.Cell {
		p.decide(at, &row.Record, Asked, visit)
		return
	}
	p.decide(at, &row.Record, HandedIn, visit)
	old := codec.Record{Request: codec.Request{Op: codec.Release, ID: row.ID, Cell: from, ItemSeq: row.ItemSeq}}
	if p.step.Kind == codec.Rejected {
		old.Op = codec.Report
	}
	if p.step.Class.Set { // or else the row could not be read
		p.decide(at, &old, HandedOut, visit)
	}
}

func (p *Player) decide(at core.Position, r *codec.Record, why Why, visit func(*Step)) {
	if p.Before != nil {
		p.Before(r)
	}
	p.step = Step{p.Decide(at, *r), why, at.Stamp}
	p.follow(visit)
}

// follow notes in which cell the step's device is now, and visits the step.
func (p *Player) follow(visit func(*Step)) {
	switch e := &p.step; {
	case p.cells == nil:
	case e.Kind == codec.Assigned, e.Kind == codec.Updated && e.Why == HandedIn:
		p.cells[strings.Clone(e.ID)] = strings.Clone(e.Cell)
	case e.Kind == codec.Released && p.cells[e.ID] == e.Cell:
		delete(p.cells, e.ID)
	}
	visit(&p.step)
}

// expire goes from one deadline to the next, so that each expiry has its own time.
func (p *Player) expire(now int64, visit func(*Step)) {
	for p.ttl > 0 && p.due < now {
		deadline := p.due
		p.Expire(core.Position{Stamp: (deadline + 1) * int64(time.Millisecond)}, func(e codec.Event) {
			p.step = Step{e, Expiry, deadline * int64(time.Millisecond)}
			p.follow(visit)
		})
		p.due = cmp.Or(p.NextDeadline(), now+p.ttl)
	}
}
