package worker

import (
	"context"
	"slices"
	"time"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/roster"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
)

// Together these stay under the 30 seconds that Kubernetes allows a pod to stop in.
const (
	drainPatience    = 5 * time.Second
	handoverPatience = 15 * time.Second
	stopPatience     = 2 * time.Second // for a task to finish its commit
)

// drain returns a channel that is closed when the worker may leave. The last
// worker first answers what has arrived; any other leaves that to the rest.
func (s *shift) drain(ctx context.Context) <-chan struct{} {
	drained := make(chan struct{})
	othersStay := slices.ContainsFunc(s.seat.Members(), func(m *roster.Member) bool { return m.Node != s.settings.Node && !m.Leaving })
	s.log.Info("stopping", "handover", othersStay)
	s.running.Go(func() {
		defer close(drained)
		if othersStay {
			return
		}
		ctx, cancel := context.WithTimeout(ctx, drainPatience)
		defer cancel()
		arrivals, err := s.store.Arrivals.Info(ctx, "")
		var p store.Progress
		for pace := bus.Backoff(ctx); err == nil; {
			if err = p.Refresh(ctx, s.store); err == nil && s.caughtUp(&p, arrivals.State.LastSeq) {
				return
			}
			bus.Pause(pace)
		}
		s.log.Warn("stopping with requests unanswered; they stay stored for the next worker")
	})
	return drained
}

func (s *shift) caughtUp(p *store.Progress, lastArrival uint64) bool {
	for class, head := range p.Heads {
		mine := class == core.Invalid || s.settings.Classes.Contains(int(class))
		if mine && p.Lag(class) > 0 && head.Position.Arrival <= lastArrival {
			return false
		}
	}
	return !s.settings.Partitioner || p.Checkpoint.Arrival.Seq >= lastArrival
}
