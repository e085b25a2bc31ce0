package loadgen

import (
	"context"
	"hash/maphash"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/loadgen/workload"
)

// ledger matches answers to requests by their refs. One goroutine opens
// requests and another answers them.
type ledger struct {
	workload  workload.Workload
	run       string // the prefix of the run's cells
	start     time.Time
	firstRef  uint64
	seed      maphash.Seed
	tickets   []ticket // a ring, whose length is a power of two
	news      chan struct{}
	followsUp bool // users act again after they arrive

	sent, answered atomic.Uint64

	mu        sync.Mutex
	blocked   map[uint64]bool // the tags of users who were turned away, until they would have left
	handovers []handover      // that are answered, and wait for the sender

	// The sender's.
	arrivals, updates, releases, handed uint64
	finished                            bool // the workload has reached its end

	// The receiver's.
	tally       Report
	arrived     uint64 // arrivals answered
	lastArrival time.Duration
	latency     *hdrhistogram.Histogram // microseconds
	held        holdings
}

// ticket is a request that waits for its answer.
type ticket struct {
	ref  atomic.Uint64 // 0 once answered; setting it hands the other fields over
	due  time.Duration
	tag  uint64
	id   uint32 // a hash
	op   codec.Op
	kind actionKind
}

// handover is the new cell's answer to a user who moves.
type handover struct {
	tag    uint64
	answer codec.Event
	at     time.Duration
}

func newLedger(run string, w workload.Workload, window uint64, held holdings) *ledger {
	return &ledger{
		run: run, workload: w, tickets: make([]ticket, window), news: make(chan struct{}, 1), seed: maphash.MakeSeed(),
		firstRef: 1 + rand.Uint64N(1<<52), latency: hdrhistogram.New(1, time.Hour.Microseconds(), 3),
		held: held, blocked: map[uint64]bool{}, start: time.Now(),
	}
}

func (l *ledger) now() time.Duration { return time.Since(l.start) }

func (l *ledger) ticket(number uint64) *ticket { return &l.tickets[number&uint64(len(l.tickets)-1)] }

func (l *ledger) hasRoom() bool { return l.ticket(l.sent.Load()).ref.Load() == 0 }

func (l *ledger) unanswered() uint64 {
	answered := l.answered.Load()
	return l.sent.Load() - answered
}

// open notes a request, for which there must be room, and returns its ref.
func (l *ledger) open(r *codec.Request, kind actionKind, tag uint64, due time.Duration) uint64 {
	number := l.sent.Add(1) - 1
	switch {
	case r.Op == codec.Release:
		kind = leaves
		l.releases++
	case r.Op == codec.Update, kind == updates:
		kind = updates
		l.updates++
	case kind == handsOver:
		l.handed++
	default:
		l.arrivals++
	}
	t := l.ticket(number)
	t.due, t.tag, t.id, t.op, t.kind = due, tag, uint32(maphash.String(l.seed, r.ID)), r.Op, kind
	t.ref.Store(l.firstRef + number)
	return l.firstRef + number
}

// answers reports whether an event of some kind can answer an operation.
func answers(kind codec.Kind, op codec.Op) bool {
	switch kind {
	case codec.Assigned, codec.Duplicate:
		return op == codec.Assign || op == codec.Report
	case codec.Updated:
		return op == codec.Update || op == codec.Report
	case codec.Released:
		return op == codec.Release
	default:
		return kind == codec.Rejected
	}
}

func (l *ledger) answer(e *codec.Event, now time.Duration) {
	if e.Cause != "" && strings.HasPrefix(e.Cell, l.run) {
		if e.Cause == codec.Dropped {
			l.tally.Dropped++
		} else {
			l.tally.Expired++
		}
		l.held.apply(e)
		return
	}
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
	case t.id != uint32(maphash.String(l.seed, e.ID)), !answers(e.Kind, t.op):
		l.tally.Mismatched++
	case e.Kind == codec.Rejected:
		l.noteRejection(e, t)
	case e.Kind != codec.Duplicate:
		l.held.apply(e)
		if e.Kind == codec.Updated && e.Bin != e.FromBin {
			l.tally.Moved++
		}
		if e.Kind == codec.Assigned && t.kind == updates { // it reported before it heard that it was blocked
			l.wasBlocked(t.tag, true)
		}
	case !l.workload.Repeats:
		l.tally.Duplicated++
	}
	switch t.kind {
	case arrives:
		l.arrived, l.lastArrival = l.arrived+1, now
	case handsOver:
		l.mu.Lock()
		l.handovers = append(l.handovers, handover{t.tag, *e, now})
		l.mu.Unlock()
	default:
	}
	_ = l.latency.RecordValue(min(max(now-t.due, 0), time.Hour).Microseconds()) // it fails only out of range
	if l.workload.Observe != nil {
		l.workload.Observe(*e)
	}
	t.ref.Store(0)
	l.answered.Add(1)
}

func (l *ledger) noteRejection(e *codec.Event, t *ticket) {
	l.tally.Rejected++
	if l.workload.Rejected != nil {
		l.workload.Rejected(t.tag, *e)
	}
	switch {
	case e.Reason == codec.UnknownID:
		l.tally.NotLive++
	case e.Reason == codec.Stale:
		l.tally.Stale++
	case e.Reason != codec.Blocked:
	case t.kind == handsOver:
		l.tally.BlockedHandovers++
	case t.kind == updates:
		l.tally.BlockedUpdates++
	default:
		l.tally.Blocked++
		l.mu.Lock()
		defer l.mu.Unlock()
		if l.followsUp {
			l.blocked[t.tag] = true
		}
	}
}

// wasBlocked reports whether a user is known to have been turned away. Leaving says that
// it will not be asked about again.
func (l *ledger) wasBlocked(tag uint64, leaving bool) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	blocked := l.blocked[tag]
	if leaving {
		delete(l.blocked, tag)
	}
	return blocked
}

func (l *ledger) takeHandover() (h handover, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.handovers) == 0 {
		return h, false
	}
	h, l.handovers = l.handovers[0], l.handovers[1:]
	return h, true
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
	r.Arrivals, r.Updates, r.Releases, r.Handovers = l.arrivals, l.updates, l.releases, l.handed
	r.Answered, r.Lost = l.answered.Load(), l.unanswered()
	r.BlockedShare = float64(r.Blocked) / float64(max(l.arrived, 1))
	if l.lastArrival > 0 {
		r.Rate = round(float64(l.arrived)/l.lastArrival.Seconds(), 10)
	}
	ms := func(percentile float64) float64 { return float64(l.latency.ValueAtPercentile(percentile)) / 1000 }
	r.Latency = Latency{ms(50), ms(90), ms(99), ms(99.9), ms(100)}
	r.Bins, r.LowerBound = len(l.held.bins), l.held.bound.Bins()
	if l.workload.Optimum != nil && l.finished && r.Rejected+r.Lost == 0 {
		r.Optimum = l.workload.Optimum()
		r.Ratio = float64(r.Bins) / float64(r.Optimum)
	}
	return r
}
