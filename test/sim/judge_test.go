package sim

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing/synctest"
	"time"

	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/inspect/audit"
	"github.com/fragpack/fragpack/internal/testkit"
)

// healing is how long anything may take to come right once the faults have ended.
const healing = time.Minute

// judge is called when the faults have ended, and checks every promise.
func (w *world) judge() {
	for _, drop := range w.latency {
		drop() // so that at a quiet moment nothing is on its way
	}
	if !w.judgeClasses() {
		return
	}
	// The traffic goes on meanwhile, or under a ttl every table would be empty.
	w.judgeTables()
	w.judgeSinks(true)
	w.endTraffic()
	time.Sleep(time.Duration(w.plan.rules.TTL))
	w.eventually("the log is not what the arrivals must lead to", w.logDiffers)
	log, lost := w.record.events()
	w.eventually("the consumer is wrong", func() error { return w.consumer.differs(log) })
	w.judgeSinks(false)
	w.judgeCalls(log, lost)
	w.judgeProducers()
	w.judgeBackup(log, lost)
	w.judgeKeeping(log)
	w.eventually("a change of the rules holds only in part", w.rulesDiffer)

	ctx := context.Background()
	report, err := audit.Run(ctx, testkit.Must(store.Open(ctx, w.bus.Bus)), nil)
	w.expect(err == nil && report.Violations == 0, "verify fails: %v %q", err, report.Details)
}

// eventually looks at quiet moments for one at which a condition holds.
func (w *world) eventually(promise string, condition func() error) {
	began := time.Now()
	for wait := 250 * time.Millisecond; ; wait += wait / 2 {
		synctest.Wait()
		if err := condition(); err == nil || time.Since(began) > healing {
			w.expect(err == nil, "%s: %v", promise, err)
			return
		}
		time.Sleep(wait)
	}
}

// judgeClasses has a new station call every class that has had a request.
func (w *world) judgeClasses() bool {
	classifier, samples := w.classifiers[w.plan.rules.Mobile], map[core.Class]codec.Request{}
	for _, m := range w.arrivals() {
		for _, r := range codec.DecodeRequests(nil, m.Data) {
			request := r.Request
			samples[engine.Route(classifier, &r)] = request
		}
	}
	station := w.connect("newcomer")
	for _, class := range slices.Sorted(maps.Keys(samples)) {
		request := samples[class]
		request.ID, request.Ref = "newcomer", 0
		if c := w.call(station, request, healing); !w.expect(c.err == nil, "class %s does not answer: %v", class, c.err) {
			return false
		}
	}
	return true
}

func (w *world) arrivals() []*stored {
	return slices.DeleteFunc(slices.Clone(w.record.all(bus.Arrivals)), func(m *stored) bool {
		return m.Subject == w.bus.TickSubject()
	})
}

// judgeTables compares the log's table with the view's, and with that of the owners.
func (w *world) judgeTables() {
	ctx, cancel := context.WithTimeout(context.Background(), healing)
	defer cancel()
	fresh, err := w.connect("newcomer").View(ctx, client.ViewOptions{})
	if !w.expect(err == nil, "a new view cannot start: %v", err) {
		return
	}
	defer fresh.Close()
	for name, view := range map[string]*client.View{"the view": w.view, "a new view": fresh, "a part": w.partView} {
		w.eventually(name+" is wrong", func() error {
			log, _ := w.record.events()
			return errors.Join(view.Err(), w.tableDiffers(view, log))
		})
	}
}

func (w *world) tableDiffers(view *client.View, log testkit.History) error {
	type key struct {
		cell, id string
		class    int
	}
	want := map[key]client.Item{}
	for _, events := range log {
		for _, e := range events {
			isLeftOut := view == w.partView && !slices.Contains(someCells, e.Cell)
			if k := (key{e.Cell, e.ID, e.Class.Value}); e.Kind == codec.Released || isLeftOut {
				delete(want, k)
			} else if e.Kind != codec.Rejected {
				want[k] = client.Item{Cell: e.Cell, ID: e.ID, Class: k.class, Bin: e.Bin, W: e.W, F: e.F, ExpiresMs: e.ExpiresMs}
			} else if renewed := want[k]; e.HasBin {
				renewed.ExpiresMs = e.ExpiresMs
				want[k] = renewed
			}
		}
	}
	for _, cell := range view.Cells() {
		for _, it := range view.Cell(cell) {
			logged := want[key{it.Cell, it.ID, it.Class}]
			// No event tells of a pause, which puts a deadline off, nor of a ttl that is turned on or off.
			if w.mayChangeRules() || (w.plan.rules.PauseTTL && it.ExpiresMs > logged.ExpiresMs) {
				logged.ExpiresMs = it.ExpiresMs
			}
			if it != logged {
				return fmt.Errorf("it has %+v, and the log %+v", it, logged)
			}
		}
	}
	return testkit.Want(view.Len() == len(want), "%d items, not %d", len(want), view.Len())
}

// judgeCalls checks that each call was decided at most once, and that its reply is that decision.
// A station makes one call at a time about a user, so each other event about that user needs a call that failed.
func (w *world) judgeCalls(log testkit.History, lost map[codec.Event]bool) {
	byRef, unclaimed := map[uint64][]codec.Event{}, map[string]int{}
	left := map[codec.Request]bool{} // a handover makes calls of its own in the old cell
	for _, c := range w.calls {
		if c.from != "" && c.from != c.request.Cell {
			left[codec.Request{ID: c.request.ID, Cell: c.from, ItemSeq: c.request.ItemSeq}] = true
			if !w.plan.rules.Mobile && w.hasLostArrivals() { // that may have undone --mobile, and the numbers in events
				left[codec.Request{ID: c.request.ID, Cell: c.from}] = true
			}
		}
	}
	for _, events := range log {
		for _, e := range events {
			if e.Cause == "" && e.Ref < firstProducerRef {
				byRef[e.Ref] = append(byRef[e.Ref], e)
				if !left[codec.Request{ID: e.ID, Cell: e.Cell, ItemSeq: e.ItemSeq}] {
					unclaimed[e.ID]++
				}
			}
		}
	}
	for _, c := range w.calls {
		decisions := byRef[c.reply.Ref]
		switch {
		case c.err != nil:
			w.judgeFailure(c)
			unclaimed[c.request.ID]--
		case len(decisions) > 1:
			w.expect(false, "%s was decided twice: %s and %s", c, decisions[0].AppendJSON(nil), decisions[1].AppendJSON(nil))
		default:
			w.expect(slices.Contains(decisions, c.reply) || lost[c.reply], "%s got %s, which was never decided",
				c, c.reply.AppendJSON(nil))
			unclaimed[c.request.ID] -= len(decisions)
		}
	}
	for _, events := range byRef {
		w.expect(len(events) == 1, "a call that failed was decided twice, first as %s", events[0].AppendJSON(nil))
	}
	for user, extra := range unclaimed {
		w.expect(extra <= 0, "%s has %d more decisions than calls", user, extra)
	}
}

// judgeFailure allows a call to end without its answer only in the ways that the client documents.
func (w *world) judgeFailure(c *call) {
	const resendWindow = 50 * time.Second
	lostPower := slices.ContainsFunc(w.plan.faults, func(f fault) bool {
		return f.kind.losesData && c.began-syncInterval <= f.end() && f.at <= c.ended
	})
	waited := c.wait()
	switch {
	case errors.Is(c.err, context.DeadlineExceeded) && waited < patience: // its station chose to give up
	case errors.Is(c.err, client.ErrAnswerLost) && (lostPower || waited > w.plan.retention):
	case errors.Is(c.err, client.ErrUnanswered) && waited > resendWindow:
	default:
		w.expect(false, "%s failed: %v", c, c.err)
	}
}

// judgeProducers checks that each request was stored, in order. It may be stored again only by
// a bus that has restarted, and so may have forgotten its id. The model holds the log to the arrivals.
func (w *world) judgeProducers() {
	boots, newest := map[uint64]int{}, map[uint64]uint64{}
	for _, m := range w.arrivals() {
		for _, r := range codec.DecodeRequests(nil, m.Data) {
			boot, again := boots[r.Ref]
			boots[r.Ref] = m.boot
			if producer := r.Ref >> 32; r.Ref >= firstProducerRef && again {
				w.expect(boot < m.boot, "a producer's request was stored again, in arrival %d", m.StreamSeq)
			} else if r.Ref >= firstProducerRef {
				w.expect(r.Ref > newest[producer], "a producer's request was overtaken, and is in arrival %d", m.StreamSeq)
				newest[producer] = r.Ref
			}
		}
	}
	for _, ref := range w.produced {
		_, isStored := boots[ref]
		w.expect(isStored, "a producer's request %d was never stored", ref%(1<<32))
	}
}
