package audit

import (
	"cmp"
	"fmt"
	"hash/maphash"
	"math"
	"strings"
	"time"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/core"
)

// itemKey stands for a cell and an id. With 128 bits that are seeded at random, no two ever share one.
type itemKey [2]uint64

var seeds = [...]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()}

func keyOf(cell, id string) itemKey {
	name := [...]string{cell, id}
	return itemKey{maphash.Comparable(seeds[0], name), maphash.Comparable(seeds[1], name)}
}

// placed is an item and its bin, as an event or a snapshot has them. A snapshot's ids are not kept.
type placed struct {
	key      itemKey
	cell, id string
	w, f     float64
	bin      int
}

func (p placed) String() string {
	if p.id == "" {
		return fmt.Sprintf("an item of cell %q in the snapshot", p.cell)
	}
	return fmt.Sprintf("item %q", p.id)
}

// ledger follows one class's events.
//
// On a trimmed log it starts without knowing the items that were already live.
// It learns of each when it is released, or from a snapshot, and then checks
// the earlier steps again: see bin.reveal. The checks of budgets and moves need
// the whole cell, so they begin at the snapshot.
type ledger struct {
	class      core.Class
	rules      config.Rules
	report     *Report
	low, high  float64 // the class's fragilities, inclusive
	seq        uint64
	skipped    uint64 // event seqs that were left out after losses
	live       map[itemKey]*item
	cells      map[string]*cell
	used       int // non-empty bins
	clock      clock
	tombstones tombstones
	dropped    *placed // by the event before
	// The effective rules of the frame in hand, and of one that has none.
	effective, firstRules core.EffectiveRules

	partial  bool      // some live items are unknown
	snapshot *snapshot // will reveal the rest
}

func newLedger(class core.Class, rules config.Rules, report *Report) *ledger {
	l := &ledger{class: class, rules: rules, report: report, live: map[itemKey]*item{}, cells: map[string]*cell{}}
	l.tombstones.byID = map[itemKey]tombstone{}
	l.firstRules = core.EffectiveRules{
		MaxBins: int64(rules.MaxBins), TTL: time.Duration(rules.TTL).Milliseconds(), MoveGain: -1,
	}
	l.low, l.high = fragilities(class, rules)
	return l
}

func (l *ledger) violate(what string) { l.report.violate(l.class, l.seq, what) }

// restart goes on after event seq, with no knowledge of what is live.
func (l *ledger) restart(seq uint64, covering *snapshot) {
	l.seq, l.partial, l.snapshot, l.used = seq, true, covering, 0
	clear(l.live)
	clear(l.cells)
	l.tombstones = tombstones{byID: map[itemKey]tombstone{}, unknown: true}
	l.meetSnapshot()
}

func (l *ledger) check(e *codec.Event) {
	expected := l.seq + 1
	l.seq = e.Seq
	if e.Seq != expected {
		l.violate(fmt.Sprintf("the sequence breaks: event %d should be here", expected))
	}
	if e.Class != l.class.Number() {
		l.violate("the event's class is not that of its subject")
	}
	if l.partial {
		l.report.PartlyChecked++
	}
	if e.Bin != int(int32(e.Bin)) {
		l.violate(fmt.Sprintf("there is no bin %d", e.Bin))
		return
	}
	l.checkCell(e.Cell)
	p := placed{keyOf(e.Cell, e.ID), e.Cell, e.ID, e.W, e.F, e.Bin}
	known := l.live[p.key]
	l.checkTime(e, known)
	l.checkMobile(e, known)
	l.checkDrop(e, p, known)
	now := l.effective.At(e.AtMs)
	if e.Cause == codec.Expired { // if its deadline is not known, its item_seq counts as forgotten
		now = max(cmp.Or(known, &item{}).deadline, 1)
	}
	after := known // the item, if it is live after the event
	switch e.Kind {
	case codec.Assigned:
		if known != nil {
			l.violate(fmt.Sprintf("item %q is assigned while it is live", e.ID))
		} else {
			l.checkBudget(e)
			after = l.add(p, nil, (*bin).assign)
		}
	case codec.Duplicate:
		after = l.confirm(p, known)
	case codec.Updated:
		l.checkUpdate(e, known)
		after = l.add(p, known, (*bin).assign)
	case codec.Released:
		if it := l.confirm(p, known); it != nil {
			l.takeOut(e.Cell, it)
			delete(l.live, p.key)
		}
		after = nil
	case codec.Rejected:
		l.checkRejection(e, known)
	default:
		l.violate(fmt.Sprintf("there is no kind %q", e.Kind))
	}
	l.renew(after, e)
	if l.effective.Mobile && l.class != core.Invalid {
		l.checkOrder(e, p.key, known, after, now)
	}
	l.meetSnapshot()
}

func (l *ledger) checkRejection(e *codec.Event, known *item) {
	switch {
	case e.Reason == codec.UnknownID && known != nil, e.Reason == codec.IDInUse && known == nil && !l.partial:
		l.violate(fmt.Sprintf("item %q is rejected as %s, which it is not", e.ID, e.Reason))
	case e.Reason == codec.Blocked:
		l.checkBlocked(e, known)
	}
}

// confirm checks a claim that an item is live against what is known of it, and returns the item.
func (l *ledger) confirm(p placed, it *item) *item {
	switch {
	case it == nil && l.partial:
		return l.add(p, nil, (*bin).reveal)
	case it == nil:
		l.violate(fmt.Sprintf("%s is not live", p))
	case it.w != p.w || it.f != p.f || int(it.bin) != p.bin:
		l.violate(fmt.Sprintf("%s has changed: it was (%g, %g) in bin %d, and is (%g, %g) in bin %d",
			p, it.w, it.f, it.bin, p.w, p.f, p.bin))
	}
	return it
}

// add puts an item in its bin. Old is the same item, if it has just been taken out of one.
func (l *ledger) add(p placed, old *item, put func(*bin, *item) bool) *item {
	if !(0 < p.w && p.w <= p.f && p.f < math.Inf(1)) {
		l.violate(fmt.Sprintf("%s is infeasible alone: weight %g, fragility %g", p, p.w, p.f))
		delete(l.live, p.key)
		return nil
	}
	if p.f < l.low || p.f > l.high {
		l.violate(fmt.Sprintf("%s has fragility %g, which is not of this class", p, p.f))
	}
	c := l.cells[p.cell]
	if c == nil {
		c = &cell{bins: map[int32]*bin{}}
		l.cells[strings.Clone(p.cell)] = c
	}
	it := old
	if it == nil {
		it = &item{}
		l.live[p.key] = it
	}
	it.w, it.f, it.bin, it.deadline = p.w, p.f, int32(p.bin), 0
	b := c.bins[it.bin]
	if b == nil {
		b = newBin(l.partial)
		c.bins[it.bin] = b
	}
	if b.Len() == 0 {
		l.used++
		c.used++
	}
	if !put(b, it) {
		l.violate(fmt.Sprintf("bin %d of cell %q is infeasible: with %s its load exceeds its least fragility",
			p.bin, p.cell, p))
	}
	c.changed(it.bin, b)
	return it
}

// takeOut takes an item out of its bin, and leaves it among the live ones.
func (l *ledger) takeOut(cellName string, it *item) {
	c := l.cells[cellName]
	b := c.bins[it.bin]
	b.release(it)
	c.changed(it.bin, b)
	if b.Len() > 0 {
		return
	}
	l.used--
	c.used--
	if l.partial {
		return // the bin's past is still needed
	}
	delete(c.bins, it.bin)
	if c.used == 0 {
		delete(l.cells, cellName)
	}
}
