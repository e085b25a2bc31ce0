package worker

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/cenkalti/backoff/v4"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/membership"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
)

// With the time that a duty takes to stop, these stay under the 30 seconds that Kubernetes allows a pod to stop in.
const (
	drainTimeout    = 5 * time.Second
	handoverTimeout = 15 * time.Second
)

// drain returns a channel that is closed when the worker may leave. That is once its classes
// can be recovered. The last worker also answers what has arrived.
func (e *epoch) drain(ctx context.Context) <-chan struct{} {
	drained := make(chan struct{})
	othersStay := slices.ContainsFunc(e.member.Members(), func(m *membership.Record) bool {
		return m.Node != e.settings.Node && !m.Leaving
	})
	e.log.Info("stopping", "handover", othersStay)
	e.running.Go(func() {
		defer close(drained)
		ctx, cancel := context.WithTimeout(ctx, drainTimeout)
		defer cancel()
		if err := e.packers.Guard.Settle(ctx); err != nil {
			e.log.Error("stopping, though some classes may have no snapshot", "error", err)
		}
		if othersStay {
			return
		}
		if err := e.awaitAnswers(ctx); err != nil {
			e.log.Warn("stopping with requests unanswered; they stay stored for the next worker")
		}
	})
	return drained
}

// awaitAnswers waits until this worker has answered the arrivals that are stored now.
func (e *epoch) awaitAnswers(ctx context.Context) error {
	arrivals, err := e.store.Arrivals.Info(ctx, "")
	if err != nil {
		return err
	}
	return bus.Retry(ctx, func() error {
		p, err := e.store.Progress(ctx, 0)
		if err != nil {
			return backoff.Permanent(err)
		}
		if !e.caughtUp(p, arrivals.State.LastSeq) {
			return errors.New("requests are unanswered")
		}
		return nil
	})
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
