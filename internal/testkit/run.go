package testkit

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"sync"
	"sync/atomic"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
)

// Run sends traffic to a deployment and records every frame as it is stored,
// with nothing hidden, so that a repeated event would show.
type Run struct {
	d       *Deployment
	rules   config.Rules
	traffic *Traffic
	sent    int // payloads

	// FoundFull is set once a payload has been refused for lack of room.
	FoundFull atomic.Bool

	mu       sync.Mutex
	arrivals []bus.Message
	payloads int    // among those, the ones that are no ticks
	last     uint64 // the stream sequence of the latest arrival or tick
	seen     History
	fault    error
}

// Record starts a run on a deployment that has had no arrival yet. Under a time to live,
// the workers' trim delay must be longer than any fault that holds up the recording.
func (d *Deployment) Record(seed uint64) *Run {
	s := d.Store()
	r := &Run{d: d, rules: s.FirstRules, traffic: NewTraffic(seed, s.Settings.Rules), seen: History{}}
	r.follow(s.Assignments.Stream, func(m bus.Message) (err error) {
		if store.IsForeign(m) {
			return nil
		}
		class, _ := core.ClassOf(m.Subject)
		r.seen[class], err = codec.DecodeEvents(r.seen[class], m.Data)
		return err
	})
	if r.isTimed() {
		r.follow(s.Arrivals, func(m bus.Message) error {
			missed := Want(m.StreamSeq == r.last+1, "to record arrival %d before it is trimmed", r.last+1)
			r.note(m)
			return missed
		})
	}
	return r
}

// follow visits a stream's messages, under the lock, until the test ends.
func (r *Run) follow(stream *bus.Stream, visit func(bus.Message) error) {
	ctx, stop := context.WithCancel(context.Background())
	var reading sync.WaitGroup
	reading.Go(func() {
		for last, err := (bus.Offset{}), bus.ErrUnreadable; errors.Is(err, bus.ErrUnreadable); {
			err = stream.Read(ctx, "", last).Each(func(m bus.Message) {
				r.mu.Lock()
				defer r.mu.Unlock()
				r.fault, last = cmp.Or(r.fault, visit(m)), m.Offset
			})
			if errors.Is(err, bus.ErrRewound) {
				r.d.T.Errorf("the recording ends: %v", err)
			}
		}
	})
	r.d.T.Cleanup(func() {
		stop()
		reading.Wait()
	})
}

func (r *Run) note(m bus.Message) {
	r.last, r.arrivals = m.StreamSeq, append(r.arrivals, m)
	if m.Subject != r.d.TickSubject() {
		r.payloads++
	}
}

// Next stores the next payload, exactly once whatever fails on the way. Only one
// goroutine may call it at a time.
func (r *Run) Next(ctx context.Context) error {
	const mostRequests = 40
	payload := r.traffic.Payload(mostRequests)
	r.sent++
	var acked bool
	return bus.Retry(ctx, func() error {
		last, stored := r.progress()
		if !stored && !acked {
			// Each try names the message that it must follow, so no two can both be stored.
			try, cancel := context.WithTimeout(ctx, bus.Timeout)
			defer cancel()
			_, err := r.d.JS.Publish(try, r.d.Subject("arrivals"), payload, jetstream.WithExpectLastSequence(last))
			acked = err == nil
			r.FoundFull.CompareAndSwap(false, bus.IsFull(err))
			if bus.IsRefused(err) && !r.isTimed() { // with no ticks, only an earlier try can have come between
				info, infoErr := r.d.Store().Arrivals.Info(try, "")
				acked = infoErr == nil && info.State.LastSeq == last+1
			}
			if !acked {
				return err
			}
		}
		if !r.isTimed() {
			r.mu.Lock()
			r.note(bus.Message{Offset: bus.Offset{StreamSeq: last + 1}, Data: payload})
			r.mu.Unlock()
		}
		_, stored = r.progress()
		return Want(stored, "payload %d to be recorded before it is trimmed", r.sent)
	})
}

// isTimed reports whether the events depend on when each arrival was stored.
func (r *Run) isTimed() bool { return r.rules.TTL > 0 || r.rules.Mobile }

func (r *Run) progress() (last uint64, allStored bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.last, r.payloads >= r.sent
}

// Send sends some payloads.
func (r *Run) Send(payloads int) {
	r.d.T.Helper()
	ctx, cancel := context.WithTimeout(r.d.T.Context(), Timeout)
	defer cancel()
	for range payloads {
		Check(r.d.T, r.Next(ctx))
	}
}

// Undisturbed returns the events that the payloads sent so far must lead to,
// until every item that can expire has.
// It ignores which classes a tick finds overdue, since that must change nothing.
func (r *Run) Undisturbed() History {
	r.mu.Lock()
	defer r.mu.Unlock()
	local, h := Must(engine.NewLocal(r.rules)), History{}
	var at core.Position
	for _, m := range r.arrivals {
		at = core.Position{Stamp: max(at.Stamp, m.Time), Arrival: m.StreamSeq}
		local.Arrive(at, m.Subject == r.d.TickSubject(), m.Data, h.Add)
	}
	local.Drain(h.Add)
	return h
}

// Seen counts the events so far.
func (r *Run) Seen() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.seen.Len()
}

// AwaitAnswers waits until every request is answered, and returns the events so far.
func (r *Run) AwaitAnswers() (seen History) {
	r.d.T.Helper()
	isAnswer := func(e codec.Event) bool { return e.Cause == "" }
	want := r.Undisturbed().Count(isAnswer)
	Eventually(r.d.T, func() error {
		r.mu.Lock()
		defer r.mu.Unlock()
		seen = maps.Clone(r.seen)
		return Want(seen.Count(isAnswer) >= want, "%d answers, not %d", want, seen.Count(isAnswer))
	})
	return seen
}

// Check waits for every event, compares them with those of an undisturbed
// run, and audits the log. It returns the events.
func (r *Run) Check() History {
	t := r.d.T
	t.Helper()
	want := r.Undisturbed()
	Eventually(t, func() error { return Want(r.Seen() >= want.Len(), "%d events, not %d", want.Len(), r.Seen()) })
	report := r.d.Audit()
	r.mu.Lock()
	defer r.mu.Unlock()
	Check(t, r.fault)
	Check(t, r.seen.Differs(want))
	if report.Violations > 0 || report.Events+report.Trimmed != uint64(want.Len()) {
		t.Fatalf("the audit of %d events gives %+v", want.Len(), report)
	}
	return want
}
