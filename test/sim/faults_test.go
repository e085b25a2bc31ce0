package sim

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/fragpack/fragpack/internal/broker/bus"
)

// fault is one thing that goes wrong for a while.
type fault struct {
	kind      *kind
	target    string
	at, lasts time.Duration
}

func (f fault) end() time.Duration { return f.at + f.lasts }

// label names the fault's kind and the sort of host that it strikes.
func (f fault) label() string {
	return fmt.Sprintf(f.kind.text, strings.TrimRight(f.target, "0123456789"))
}

// kind is a way to go wrong. Its strike returns what fixes it.
type kind struct {
	text      string // with a place for the target
	strikes   target
	strike    func(w *world, f fault) (fix func())
	losesData bool
}

type target int

const (
	aWorker target = iota
	aNewWorker
	aLink
	aStream
	theBus
	theConsumer
	aSink
	theDatabase
	theRules
	theState
	theCalls
)

func onLink(text string, t trouble) *kind {
	return &kind{text: "%s's link " + text, strikes: aLink, strike: func(w *world, f fault) func() {
		return w.link(f.target).suffer(t)
	}}
}

// onPower gives each stream its own loss, since the server syncs them one by one.
func onPower(text string, spareIndex bool) *kind {
	return &kind{text: text, strikes: theBus, losesData: true, strike: func(w *world, f fault) func() {
		loses := func(stream string) time.Duration { return between(w.random(fmt.Sprint(stream, f.at)), 0, syncInterval) }
		return w.cutPower(loses, spareIndex)
	}}
}

func terminate(p *process) { p.stop() }

var (
	killed = &kind{text: "%s is killed", strikes: aWorker, strike: func(w *world, f fault) func() {
		return w.workers[f.target].hold((*process).kill)
	}}
	stopped = &kind{text: "%s is stopped", strikes: aWorker, strike: func(w *world, f fault) func() {
		return w.workers[f.target].hold(terminate)
	}}
	started = &kind{text: "an extra %s runs", strikes: aNewWorker, strike: func(w *world, f fault) func() {
		h := w.addWorker(f.target)
		return func() { h.hold(terminate) }
	}}
	frozen     = &kind{text: "%s freezes", strikes: aWorker, strike: stalled.strike}
	cut        = onLink("is cut", trouble{cut: true})
	refused    = onLink("has its credentials refused", trouble{refused: true})
	stalled    = onLink("stalls", trouble{stalled: true})
	blackHoled = onLink("is a black hole", trouble{mute: true, deaf: true})
	mute       = onLink("loses all that it sends", trouble{mute: true})
	deaf       = onLink("loses all that comes", trouble{deaf: true})
	slow       = onLink("is slow", trouble{delay: 400 * time.Millisecond})
	narrow     = onLink("is narrow", trouble{rate: 10_000})
	restarted  = &kind{text: "%s restarts", strikes: theBus, strike: func(w *world, _ fault) func() { return w.stopBus() }}
	powerCut   = onPower("%s loses the end of its files", false)
	indexKept  = onPower("%s loses the end of its files, but not their index", true)
	ackedTwice = &kind{text: "%s sends each ack twice", strikes: theBus, strike: func(w *world, f fault) func() {
		return w.bus.repeatAcks(w.random(fmt.Sprint("acks", f.at)))
	}}
	full = &kind{text: "the %s stream is full", strikes: aStream, strike: func(w *world, f fault) func() {
		return w.fill(bus.Name(f.target))
	}}
	crashed = &kind{text: "the %s crashes", strikes: theConsumer, strike: func(w *world, _ fault) func() {
		return w.consumer.crash()
	}}
	sinkKilled = &kind{text: "%s is killed", strikes: aSink, strike: func(w *world, f fault) func() {
		return w.sinks[f.target].crash()
	}}
	databaseDown = &kind{text: "%s is down", strikes: theDatabase, strike: func(w *world, _ fault) func() {
		return w.database.stop()
	}}
	backedUp = &kind{text: "%s is backed up", strikes: theState, strike: (*world).backUp}
	flooded  = &kind{text: "a %s sends more calls than are admitted", strikes: theCalls, strike: (*world).floodBriefly}
	changed  = &kind{text: "%s change", strikes: theRules, strike: func(w *world, f fault) func() {
		return w.changeRules(f, false)
	}}
	halfChanged = &kind{text: "%s are changed by a command that is killed", strikes: theRules,
		strike: func(w *world, f fault) func() { return w.changeRules(f, true) }}

	// kinds is what a seed chooses from. A kind that is listed twice comes twice as often.
	kinds = []*kind{
		killed, killed, frozen, frozen, stopped, started, cut, stalled, blackHoled, mute, deaf, slow, narrow,
		restarted, powerCut, indexKept, ackedTwice, full, crashed, changed, halfChanged, flooded,
		sinkKilled, databaseDown, backedUp, refused,
	}
)

// play strikes and fixes each of the plan's faults at its time, and returns after the last.
func (w *world) play() {
	type step struct {
		at time.Duration
		do func()
	}
	var steps []step
	for _, f := range w.plan.faults {
		var fix func()
		steps = append(steps, step{f.at, func() { fix = f.kind.strike(w, f) }}, step{f.end(), func() { fix() }})
	}
	slices.SortStableFunc(steps, func(a, b step) int { return cmp.Compare(a.at, b.at) })
	for _, s := range steps {
		w.sleepUntil(s.at)
		s.do()
	}
}

func (w *world) sleepUntil(age time.Duration) { time.Sleep(time.Until(w.began.Add(age))) }
