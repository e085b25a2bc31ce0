package load

import (
	"context"
	"hash/maphash"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core/bound"
	"github.com/fragpack/fragpack/internal/tools/workload"
)

// ledger matches answers to requests by their refs. One goroutine opens
// requests and another answers them.
type ledger struct {
	workload workload.Workload
	start    time.Time
	firstRef uint64
	seed     maphash.Seed
	tickets  []ticket // a ring, whose length is a power of two
	news     chan struct{}

	sent, answered atomic.Uint64

	// The sender's.
	arrivals, releases uint64
	finished           bool // the workload has reached its end

	// The receiver's.
	tally       Report
	arrived     uint64 // arrivals answered
	lastArrival time.Duration
	latency     *hdrhistogram.Histogram // microseconds
	bins        map[binGroup]*[]int32   // live items by bin number
	group       binGroup                // the latest, since a frame is of one class
	groupBins   *[]int32
	bound       *bound.Tally
}

// ticket is a request that waits for its answer.
type ticket struct {
	ref atomic.Uint64 // 0 once answered; setting it hands the other fields over
	due time.Duration
	tag uint64
	id  uint32 // a hash
	op  codec.Op
}

type binGroup struct {
	cell  string
	class int
}

func newLedger(w workload.Workload, window uint64, precision bound.Precision) *ledger {
	return &ledger{
		workload: w, tickets: make([]ticket, window), news: make(chan struct{}, 1), seed: maphash.MakeSeed(),
		firstRef: 1 + rand.Uint64N(1<<52), latency: hdrhistogram.New(1, time.Hour.Microseconds(), 3),
		bins: map[binGroup]*[]int32{}, bound: bound.New(precision), start: time.Now(),
	}
}

func (l *ledger) now() time.Duration { return time.Since(l.start) }

func (l *ledger) ticket(number uint64) *ticket { return &l.tickets[number&uint64(len(l.tickets)-1)] }

func (l *ledger) hasRoom() bool { return l.ticket(l.arrivals+l.releases).ref.Load() == 0 }

func (l *ledger) unanswered() uint64 {
	answered := l.answered.Load()
	return l.sent.Load() - answered
}

// open notes a request, for which there must be room, and returns its ref.
func (l *ledger) open(r *codec.Request, tag uint64, due time.Duration) uint64 {
	number := l.sent.Add(1) - 1
	if r.Op == codec.Assign {
		l.arrivals++
	} else {
		l.releases++
	}
	t := l.ticket(number)
	t.due, t.tag, t.id, t.op = due, tag, uint32(maphash.String(l.seed, r.ID)), r.Op
	t.ref.Store(l.firstRef + number)
	return l.firstRef + number
}

func (l *ledger) answer(e *codec.Event, now time.Duration) {
	number := e.Ref - l.firstRef
	if number >= l.sent.Load() {
		return // another producer's
	}
	t := l.ticket(number)
	if t.ref.Load() != e.Ref {
		l.tally.Duplicated++
		return
	}
	switch {
	case t.id != uint32(maphash.String(l.seed, e.ID)), e.Kind != codec.Rejected && (e.Kind == codec.Released) != (t.op == codec.Release):
		l.tally.Mismatched++
	case e.Kind == codec.Assigned:
		l.place(e, 1)
	case e.Kind == codec.Released:
		l.place(e, -1)
	case e.Kind == codec.Rejected:
		l.tally.Rejected++
		if l.workload.Rejected != nil {
			l.workload.Rejected(t.tag, *e)
		}
	case !l.workload.Repeats:
		l.tally.Duplicated++
	}
	if t.op == codec.Assign {
		l.arrived, l.lastArrival = l.arrived+1, now
	}
	_ = l.latency.RecordValue(min(max(now-t.due, 0), time.Hour).Microseconds()) // it fails only out of range
	if l.workload.Observe != nil {
		l.workload.Observe(*e)
	}
	t.ref.Store(0)
	l.answered.Add(1)
}

func (l *ledger) place(e *codec.Event, change int32) {
	l.bound.Apply(e)
	if group := (binGroup{e.Cell, e.Class.Value}); group != l.group || l.groupBins == nil {
		l.group, l.groupBins = group, l.bins[group]
		if l.groupBins == nil {
			l.groupBins = new([]int32)
			l.bins[group] = l.groupBins
		}
	}
	for len(*l.groupBins) <= e.Bin {
		*l.groupBins = append(*l.groupBins, 0)
	}
	(*l.groupBins)[e.Bin] += change
}

// announce wakes the sender, if it waits for answers.
func (l *ledger) announce() {
	select {
	case l.news <- struct{}{}:
	default:
	}
}

// await returns true once done does, or false once ctx ends.
func (l *ledger) await(ctx context.Context, done func() bool) bool {
	for !done() {
		select {
		case <-l.news:
		case <-ctx.Done():
			return false
		}
	}
	return true
}

// report may be called once both goroutines have stopped.
func (l *ledger) report() Report {
	r := l.tally
	r.Arrivals, r.Releases, r.Answered, r.Lost = l.arrivals, l.releases, l.answered.Load(), l.unanswered()
	if l.lastArrival > 0 {
		r.Rate = round(float64(l.arrived)/l.lastArrival.Seconds(), 10)
	}
	ms := func(percentile float64) float64 { return float64(l.latency.ValueAtPercentile(percentile)) / 1000 }
	r.Latency = Latency{ms(50), ms(90), ms(99), ms(99.9), ms(100)}
	for _, bins := range l.bins {
		for _, items := range *bins {
			if items > 0 {
				r.Bins++
			}
		}
	}
	r.LowerBound = l.bound.Bins()
	if l.workload.Optimum != nil && l.finished && r.Rejected+r.Lost == 0 {
		r.Optimum = l.workload.Optimum()
		r.Ratio = float64(r.Bins) / float64(r.Optimum)
	}
	return r
}
