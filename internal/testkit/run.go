package testkit

import (
	"context"
	"fmt"
	"sync"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/inspect/audit"
)

// History is every event of a deployment, by class.
type History map[core.Class][]codec.Event

// Undisturbed returns the events that the payloads sent so far must lead to.
func (r *Run) Undisturbed() History {
	local, h := Must(engine.NewLocal(r.d.Store().Settings.Rules)), History{}
	for i, payload := range r.payloads {
		for index, record := range codec.DecodeRequests(nil, payload) {
			e := local.Decide(core.Position{Arrival: uint64(i + 1), Index: uint32(index)}, record)
			class := core.Invalid
			if e.Class.Set {
				class = core.Class(e.Class.Value)
			}
			h[class] = append(h[class], e)
		}
	}
	return h
}

// Len counts the events.
func (h History) Len() (n int) {
	for _, events := range h {
		n += len(events)
	}
	return n
}

// Differs returns the first way in which h is not the wanted history.
func (h History) Differs(want History) error {
	for class, events := range h {
		for i, e := range events[:min(len(events), len(want[class]))] {
			if e != want[class][i] {
				return fmt.Errorf("class %s, place %d:\n got %s\nwant %s", class, i+1, e.AppendJSON(nil), want[class][i].AppendJSON(nil))
			}
		}
		if len(events) > len(want[class]) {
			return fmt.Errorf("class %s has %d events, want %d", class, len(events), len(want[class]))
		}
	}
	return Want(h.Len() == want.Len(), "%d events, not %d", want.Len(), h.Len())
}

// Publish stores a payload as the arrival with the given sequence, exactly once
// whatever fails on the way.
func (d *Deployment) Publish(ctx context.Context, arrival int, payload []byte) error {
	return bus.Retry(ctx, func() error {
		try, cancel := context.WithTimeout(ctx, bus.Timeout)
		defer cancel()
		_, err := d.JS.Publish(try, d.Subject("arrivals"), payload, jetstream.WithExpectLastSequence(uint64(arrival-1)))
		if bus.IsRefused(err) {
			if s, infoErr := d.JS.Stream(try, d.Name(bus.Arrivals)); infoErr == nil && s.CachedInfo().State.LastSeq == uint64(arrival) {
				return nil // an earlier try was stored
			}
		}
		return err
	})
}

// Run sends traffic to a deployment and records every frame as it is stored,
// with nothing hidden, so that a repeated event would show.
type Run struct {
	d       *Deployment
	traffic *Traffic

	mu       sync.Mutex
	payloads [][]byte
	seen     History
	fault    error
}

// Record starts a run on a deployment that has had no arrival yet.
func (d *Deployment) Record(seed uint64) *Run {
	r := &Run{d: d, traffic: NewTraffic(seed), seen: History{}}
	ctx, stop := context.WithCancel(context.Background())
	frames := d.Store().Assignments.Read(ctx, d.AllEvents(), bus.Offset{})
	done := make(chan struct{})
	go func() {
		defer close(done)
		for m := range frames.C {
			class, _ := core.ClassOf(m.Subject)
			r.mu.Lock()
			var err error
			r.seen[class], err = codec.DecodeEvents(r.seen[class], m.Data)
			if err != nil {
				r.fault = err
			}
			r.mu.Unlock()
		}
	}()
	d.T.Cleanup(func() {
		stop()
		<-done
	})
	return r
}

// Next sends the next payload. Only one goroutine may do so at a time.
func (r *Run) Next(ctx context.Context) error {
	const mostRequests = 40
	payload := r.traffic.Payload(mostRequests)
	r.mu.Lock()
	r.payloads = append(r.payloads, payload)
	seq := len(r.payloads)
	r.mu.Unlock()
	return r.d.Publish(ctx, seq, payload)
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

// Seen counts the events so far.
func (r *Run) Seen() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.seen.Len()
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

// Audit audits the stored events.
func (d *Deployment) Audit() (report audit.Report) {
	d.T.Helper()
	Eventually(d.T, func() (err error) {
		report, err = audit.Run(d.T.Context(), d.Store(), nil)
		return err
	})
	return report
}

// Stored returns the events that the assignments stream holds now.
func (d *Deployment) Stored() History {
	d.T.Helper()
	h, events := History{}, d.Store().Assignments
	info, err := events.Info(d.T.Context(), "")
	Check(d.T, err)
	Check(d.T, events.Scan(d.T.Context(), d.AllEvents(), 1, info.State.LastSeq, func(m bus.Message) (err error) {
		class, _ := core.ClassOf(m.Subject)
		h[class], err = codec.DecodeEvents(h[class], m.Data)
		return err
	}))
	return h
}

// Send publishes payloads as a plain producer does.
func (d *Deployment) Send(payloads ...string) {
	d.T.Helper()
	for _, payload := range payloads {
		_, err := d.JS.Publish(d.T.Context(), d.Subject("arrivals"), []byte(payload))
		Check(d.T, err)
	}
}

// AwaitEvents waits until at least n events are stored, and returns them.
func (d *Deployment) AwaitEvents(n int) (h History) {
	d.T.Helper()
	Eventually(d.T, func() error {
		h = d.Stored()
		return Want(h.Len() >= n, "%d events, not %d", n, h.Len())
	})
	return h
}
