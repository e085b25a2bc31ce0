package worker

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
	"golang.org/x/time/rate"

	"github.com/fragpack/fragpack/internal/broker/ask"
	"github.com/fragpack/fragpack/internal/broker/membership"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/worker/internal/duty"
)

// offerAsk starts the ask service. A worker that may not does its duties all the same.
func (e *epoch) offerAsk(ctx context.Context) (err error) {
	if !e.settings.Ask {
		e.askState = "it runs with --ask=false"
		return nil
	}
	complaint := rate.Sometimes{Interval: duty.ComplaintInterval}
	observe := func(outcome string) {
		e.metrics.Asks.WithLabelValues(outcome).Inc()
		if outcome == ask.BadAddress {
			complaint.Do(func() {
				e.log.Warn("dropped a call whose reply address is a subject of a deployment or of JetStream")
			})
		}
	}
	progress := &pipeline{store: e.store, turn: make(chan struct{}, 1)}
	e.ask, err = ask.Offer(ctx, e.bus, ask.Host{Node: e.settings.Node, Passed: progress.passed, Observe: observe})
	if errors.Is(err, nats.ErrPermissionViolation) {
		e.askState = fmt.Sprintf("it must be allowed to publish to %s and subscribe to %s",
			e.bus.Subject("arrivals"), e.bus.Subject("ask"))
		e.log.Warn("this worker offers no ask; "+e.askState+", or run with --ask=false", "error", err)
		return nil
	}
	e.askState = membership.AskOffered
	return err
}

// pipeline tells how far the deployment has got, to any number of callers.
type pipeline struct {
	store *store.Store

	turn        chan struct{} // holds a token while a caller uses the rest; unlike a mutex, the wait can end
	read        time.Time
	lastArrival uint64
	progress    store.Progress
}

// passed reports whether every class has answered all that it will get of an arrival.
func (p *pipeline) passed(ctx context.Context, arrival uint64) (by uint64, passed bool) {
	select {
	case p.turn <- struct{}{}:
		defer func() { <-p.turn }()
	case <-ctx.Done():
		return 0, false
	}
	// A recent reading will do, unless it is from before the arrival.
	if time.Since(p.read) > time.Second || arrival > p.lastArrival {
		arrivals, err := p.store.Arrivals.Info(ctx, "")
		if err != nil || p.progress.Refresh(ctx, p.store) != nil {
			return 0, false
		}
		p.read, p.lastArrival = time.Now(), arrivals.State.LastSeq
	}
	checkpoint := p.progress.Checkpoint
	passed = checkpoint.Arrival.StreamSeq >= min(arrival, p.lastArrival)
	for class, last := range p.progress.Commits {
		by = max(by, last.StreamSeq)
		passed = passed && (last.Position.Arrival > arrival || !checkpoint.Classes[class].Last.After(last.Position))
	}
	return by, passed
}
