package worker

import (
	"context"
	"slices"
	"time"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/membership"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
)

// Together these stay under the 30 seconds that Kubernetes allows a pod to stop in.
const (
	drainTimeout    = 5 * time.Second
	handoverTimeout = 15 * time.Second
	stopTimeout     = 2 * time.Second // for a task to finish its commit
)

// drain returns a channel that is closed when the worker may leave. The last
// worker first answers what has arrived; any other leaves that to the rest.
func (e *epoch) drain(ctx context.Context) <-chan struct{} {
	drained := make(chan struct{})
	othersStay := slices.ContainsFunc(e.member.Members(), func(m *membership.Record) bool { return m.Node != e.settings.Node && !m.Leaving })
	e.log.Info("stopping", "handover", othersStay)
	e.running.Go(func() {
		defer close(drained)
		if othersStay {
			return
		}
		ctx, cancel := context.WithTimeout(ctx, drainTimeout)
		defer cancel()
		arrivals, err := e.store.Arrivals.Info(ctx, "")
		var p store.Progress
		for pace := bus.Backoff(ctx); err == nil; {
			err = p.Refresh(ctx, e.store)
			if err == nil && e.caughtUp(&p, arrivals.State.LastSeq) {
				return
			}
			bus.Pause(pace)
		}
		e.log.Warn("stopping with requests unanswered; they stay stored for the next worker")
	})
	return drained
}

func (e *epoch) caughtUp(p *store.Progress, lastArrival uint64) bool {
	for class, last := range p.Commits {
		mine := class == core.Invalid || e.settings.Classes.Contains(int(class))
		if mine && p.Lag(class) > 0 && last.Position.Arrival <= lastArrival {
			return false
		}
	}
	return !e.settings.Partitioner || p.Checkpoint.Arrival.StreamSeq >= lastArrival
}
