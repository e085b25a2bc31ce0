package testkit

import (
	"fmt"
	"time"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/inspect/audit"
)

// History is every event of a deployment, by class.
type History map[core.Class][]codec.Event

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
				return fmt.Errorf("class %s, place %d:\n got %s\nwant %s",
					class, i+1, e.AppendJSON(nil), want[class][i].AppendJSON(nil))
			}
		}
		if len(events) > len(want[class]) {
			return fmt.Errorf("class %s has %d events, want %d", class, len(events), len(want[class]))
		}
	}
	return Want(h.Len() == want.Len(), "%d events, not %d", want.Len(), h.Len())
}

// Add appends an event to its class.
func (h History) Add(e codec.Event) {
	class := core.ClassNumbered(e.Class)
	e.Time = time.Time{} // which only a consumer's events have
	h[class] = append(h[class], e)
}

// Count counts the events that match.
func (h History) Count(matches func(codec.Event) bool) (n int) {
	for _, events := range h {
		for _, e := range events {
			if matches(e) {
				n++
			}
		}
	}
	return n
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
		if store.IsForeign(m) {
			return nil
		}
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
