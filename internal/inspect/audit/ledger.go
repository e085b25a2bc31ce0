package audit

import (
	"cmp"
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/core"
)

type itemKey struct{ cell, id string }

type cell struct {
	bins map[int]*bin
	used int // non-empty ones
}

// snapshot is the items that were live after event seq.
type snapshot struct {
	seq, streamSeq uint64
	undated        int64 // of its effective rules
	items          []saved
}

type saved struct {
	placed
	deadline int64
	itemSeq  itemSeq
}

// placed is an item and its bin.
type placed struct {
	itemKey
	w, f float64
	bin  int
}

// ledger follows one class's events.
//
// On a trimmed log it starts without knowing the items that were already live.
// It learns of each when it is released, or from a snapshot, and then checks
// the earlier steps again: see bin.reveal. The checks of budgets and moves need
// the whole cell, so they begin at the snapshot.
type ledger struct {
	class     core.Class
	rules     config.Rules
	report    *Report
	low, high float64 // the class's fragilities, inclusive
	seq       uint64
	skipped   uint64 // event seqs that were left out after losses
	live      map[itemKey]*item
	cells     map[string]*cell
	used      int // non-empty bins
	clock     clock
	itemSeqs  itemSeqs
	dropped   *placed // by the event before
	// The effective rules of the frame in hand, and of one that has none.
	effective, firstRules core.EffectiveRules

	partial  bool      // some live items are unknown
	snapshot *snapshot // will reveal the rest
}

func newLedger(class core.Class, rules config.Rules, report *Report) *ledger {
	l := &ledger{class: class, rules: rules, report: report, live: map[itemKey]*item{}, cells: map[string]*cell{}}
	l.itemSeqs.byID = map[itemKey]itemSeq{}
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
	l.itemSeqs = itemSeqs{byID: map[itemKey]itemSeq{}, unknown: true}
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
	l.checkCell(e.Cell)
	p := placed{itemKey{e.Cell, e.ID}, e.W, e.F, e.Bin}
	known := l.live[p.itemKey]
	l.checkTime(e, known)
	l.checkMobile(e, known)
	l.checkDrop(e, known)
	now := l.effective.At(e.AtMs)
	if e.Cause == codec.Expired { // if its deadline is not known, its item_seq counts as forgotten
		now = max(cmp.Or(known, &item{}).deadline, 1)
	}
	switch e.Kind {
	case codec.Assigned:
		if known != nil {
			l.violate(fmt.Sprintf("item %q is assigned while it is live", e.ID))
		} else {
			l.checkBudget(e)
			l.renew(l.add(p, (*bin).assign), e)
		}
	case codec.Duplicate:
		l.renew(l.lookup(p), e)
	case codec.Updated:
		l.checkUpdate(e, known)
		l.renew(l.add(p, (*bin).assign), e)
	case codec.Released:
		if it := l.lookup(p); it != nil {
			l.remove(it)
		}
	case codec.Rejected:
		l.checkRejection(e, known)
		l.renew(known, e)
	default:
		l.violate(fmt.Sprintf("there is no kind %q", e.Kind))
	}
	if l.effective.Mobile && l.class != core.Invalid {
		l.checkOrder(e, now)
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

// lookup checks a claim that an item is live, and returns the item.
func (l *ledger) lookup(p placed) *item {
	it := l.live[p.itemKey]
	switch {
	case it == nil && l.partial:
		return l.add(p, (*bin).reveal)
	case it == nil:
		l.violate(fmt.Sprintf("item %q is not live", p.id))
	case it.placed != p:
		l.violate(fmt.Sprintf("item %q has changed: it was (%g, %g) in bin %d, and is (%g, %g) in bin %d",
			p.id, it.w, it.f, it.bin, p.w, p.f, p.bin))
	}
	return it
}

func (l *ledger) add(p placed, put func(*bin, *item) bool) *item {
	if !(0 < p.w && p.w <= p.f && p.f < math.Inf(1)) {
		l.violate(fmt.Sprintf("item %q is infeasible alone: weight %g, fragility %g", p.id, p.w, p.f))
		return nil
	}
	if p.f < l.low || p.f > l.high {
		l.violate(fmt.Sprintf("item %q has fragility %g, which is not of this class", p.id, p.f))
	}
	p.cell, p.id = strings.Clone(p.cell), strings.Clone(p.id)
	c := l.cells[p.cell]
	if c == nil {
		c = &cell{bins: map[int]*bin{}}
		l.cells[p.cell] = c
	}
	b := c.bins[p.bin]
	if b == nil {
		b = newBin(l.partial)
		c.bins[p.bin] = b
	}
	if b.Len() == 0 {
		l.used++
		c.used++
	}
	it := &item{placed: p}
	l.live[p.itemKey] = it
	if !put(b, it) {
		l.violate(fmt.Sprintf("bin %d of cell %q is infeasible: with item %q its load exceeds its least fragility",
			p.bin, p.cell, p.id))
	}
	return it
}

func (l *ledger) remove(it *item) {
	c := l.cells[it.cell]
	b := c.bins[it.bin]
	delete(l.live, it.itemKey)
	b.release(it)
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
		delete(l.cells, it.cell)
	}
}

// meetSnapshot learns the remaining items once the log has reached the snapshot.
func (l *ledger) meetSnapshot() {
	if l.snapshot == nil || l.seq != l.snapshot.seq {
		return
	}
	for _, s := range l.snapshot.items {
		it := l.lookup(s.placed)
		if it == nil {
			continue
		}
		if s.itemSeq.highest != 0 {
			l.itemSeqs.byID[it.itemKey] = s.itemSeq
		}
		if l.snapshot.undated != l.effective.Undated { // the ttl was turned on or off after the event
			continue
		}
		if it.deadline != 0 && it.deadline != s.deadline {
			l.violate(fmt.Sprintf("item %q expires at %d, but in the snapshot at %d", s.id, it.deadline, s.deadline))
		}
		it.deadline = s.deadline
	}
	if len(l.live) != len(l.snapshot.items) {
		l.violate(fmt.Sprintf("the events leave %d items live, but the snapshot holds %d",
			len(l.live), len(l.snapshot.items)))
	}
	l.partial, l.snapshot = false, nil
	for _, c := range l.cells {
		for _, b := range c.bins {
			b.past = nil
		}
	}
}
