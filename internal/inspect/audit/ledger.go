package audit

import (
	"fmt"
	"math"
	"math/big"
	"strings"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/core"
)

type itemKey struct{ cell, id string }

type binKey struct {
	cell   string
	number int
}

// snapshot is the items that were live after event seq.
type snapshot struct {
	seq   uint64
	items []placed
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
// the earlier steps again: see bin.reveal.
type ledger struct {
	class     core.Class
	report    *Report
	low, high float64 // the class's fragilities, inclusive
	seq       uint64
	live      map[itemKey]*item
	bins      map[binKey]*bin
	used      int // non-empty bins

	partial  bool      // some live items are unknown
	snapshot *snapshot // will reveal the rest
}

func newLedger(class core.Class, rules config.Rules, report *Report) *ledger {
	l := &ledger{class: class, report: report, low: rules.MinFragility, high: rules.MaxFragility, live: map[itemKey]*item{}, bins: map[binKey]*bin{}}
	r, finite := new(big.Rat).SetString(rules.R.String())
	switch {
	case class == core.Invalid, !finite && class != 0, finite && math.Abs(float64(class)*math.Log10(rules.R.Float64())) > 400:
		l.high = 0 // no item belongs here
	case finite:
		l.low = max(l.low, nearestPower(r, int64(class)))
		l.high = min(l.high, math.Nextafter(nearestPower(r, int64(class)+1), 0))
	}
	return l
}

// nearestPower returns the float nearest to r^s, by one division of exact integers.
func nearestPower(r *big.Rat, s int64) float64 {
	exponent := new(big.Int).Abs(big.NewInt(s))
	over := new(big.Float).SetInt(new(big.Int).Exp(r.Num(), exponent, nil))
	under := new(big.Float).SetInt(new(big.Int).Exp(r.Denom(), exponent, nil))
	if s < 0 {
		over, under = under, over
	}
	f, _ := new(big.Float).SetPrec(53).Quo(over, under).Float64()
	return f
}

func (l *ledger) violate(what string) { l.report.violate(l.class, l.seq, what) }

// restart goes on after event seq, with no knowledge of what is live.
func (l *ledger) restart(seq uint64, covering *snapshot) {
	l.seq, l.partial, l.snapshot, l.used = seq, true, covering, 0
	clear(l.live)
	clear(l.bins)
	l.settle()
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
	p := placed{itemKey{e.Cell, e.ID}, e.W, e.F, e.Bin}
	known := l.live[p.itemKey]
	switch e.Kind {
	case codec.Assigned:
		if known != nil {
			l.violate(fmt.Sprintf("item %q is assigned while it is live", e.ID))
		} else {
			l.add(p, (*bin).assign)
		}
	case codec.Duplicate:
		l.recall(p)
	case codec.Released:
		if it := l.recall(p); it != nil {
			l.remove(it)
		}
	case codec.Rejected:
		if (e.Reason == codec.UnknownID && known != nil) || (e.Reason == codec.IDInUse && known == nil && !l.partial) {
			l.violate(fmt.Sprintf("item %q is rejected as %s, which it is not", e.ID, e.Reason))
		}
	default:
		l.violate(fmt.Sprintf("there is no kind %q", e.Kind))
	}
	l.settle()
}

// recall checks a claim that an item is live, and returns the item.
func (l *ledger) recall(p placed) *item {
	it := l.live[p.itemKey]
	switch {
	case it == nil && l.partial:
		return l.add(p, (*bin).reveal)
	case it == nil:
		l.violate(fmt.Sprintf("item %q is not live", p.id))
	case it.placed != p:
		l.violate(fmt.Sprintf("item %q has changed: it was (%g, %g) in bin %d, and is (%g, %g) in bin %d", p.id, it.w, it.f, it.bin, p.w, p.f, p.bin))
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
	key := binKey{p.cell, p.bin}
	b := l.bins[key]
	if b == nil {
		b = newBin(l.partial)
		l.bins[key] = b
	}
	if b.Len() == 0 {
		l.used++
	}
	it := &item{placed: p}
	l.live[p.itemKey] = it
	if !put(b, it) {
		l.violate(fmt.Sprintf("bin %d of cell %q is infeasible: with item %q its load exceeds its least fragility", p.bin, p.cell, p.id))
	}
	return it
}

func (l *ledger) remove(it *item) {
	key := binKey{it.cell, it.bin}
	b := l.bins[key]
	delete(l.live, it.itemKey)
	b.release(it)
	if b.Len() > 0 {
		return
	}
	l.used--
	if !l.partial {
		delete(l.bins, key)
	}
}

// settle learns the remaining items once the log has reached the snapshot.
func (l *ledger) settle() {
	if l.snapshot == nil || l.seq != l.snapshot.seq {
		return
	}
	for _, p := range l.snapshot.items {
		l.recall(p)
	}
	if len(l.live) != len(l.snapshot.items) {
		l.violate(fmt.Sprintf("the events leave %d items live, but the snapshot holds %d", len(l.live), len(l.snapshot.items)))
	}
	l.partial, l.snapshot = false, nil
	for _, b := range l.bins {
		b.past = nil
	}
}
