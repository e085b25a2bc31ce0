package worker

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
)

// A power cut removes the newest messages of each stream, and a different number
// from each. This file detects that. If an earlier stream still holds the requests,
// the workers process them again. If none does, the duty that needs them stops.

var errDisagreement = errors.New("the streams disagree")

// handleLoss returns the error that stops a duty for lost requests or, if the
// operator accepts the loss, only logs it.
func (t *task) handleLoss(what string) error {
	if !t.epoch.settings.AcceptLoss {
		return fmt.Errorf("%w: %s; restore the bus's data, or restart every worker once with --accept-loss", errDisagreement, what)
	}
	t.reportDisagreement("accepting the loss of requests", what)
	return nil
}

func (t *task) reportDisagreement(message, what string) {
	t.epoch.metrics.disagreements.Inc()
	t.log.Error("the streams disagree; "+message, "found", what)
}

func (t *task) checkArrivals(want, got uint64) error {
	if got <= want {
		return nil
	}
	return t.handleLoss(fmt.Sprintf("arrivals %d to %d are gone, and no checkpoint shows that they were routed", want, got-1))
}

// resumePoint returns the checkpoint that a new partitioner continues from.
//
// Invariant: every stored arrival up to the returned offset has been routed, and every
// new arrival after it gets a position above all that were answered. So no request is
// skipped, and no new one is mistaken for a repeat.
//
// The stored checkpoint meets this unless the arrivals stream has lost its newest
// messages. Then the offset moves back to the last arrival that survived.
func resumePoint(ctx context.Context, t *task) (at store.Checkpoint, err error) {
	s := t.epoch.store
	var p store.Progress
	if err := p.Refresh(ctx, s); err != nil {
		return at, err
	}
	at = p.Checkpoint
	furthest := core.Position{Stamp: at.Stamp, Arrival: at.Arrival.StreamSeq}
	for _, last := range p.Commits {
		if last.Position.After(furthest) {
			furthest = last.Position
		}
	}
	info, err := s.Arrivals.Info(ctx, "")
	if err != nil {
		return at, err
	}
	atFurthest, err := s.Arrivals.OffsetAt(ctx, info, max(furthest.Arrival, 1))
	if err != nil {
		return at, err
	}
	err = s.Arrivals.Check(ctx, at.Arrival)
	rewound := errors.Is(err, bus.ErrRewound)
	if err != nil && !rewound {
		return at, err
	}
	if rewound || furthest.Arrival > info.State.LastSeq || (furthest.Arrival > 0 && atFurthest.Time > furthest.Stamp) {
		if err := bus.CheckLeader(info); err != nil {
			return at, err
		}
		// New arrivals now reuse old sequences, and only their stamps set them apart.
		if !info.TimeStamp.After(time.Unix(0, furthest.Stamp)) {
			return at, errors.New("the streams disagree, and the bus's clock has gone back; set the clock right")
		}
		t.reportDisagreement("going on with the arrivals that are new", fmt.Sprintf("arrival %d was routed, but the arrivals stream has lost it", furthest.Arrival))
	}
	if rewound {
		at.Arrival, err = beforeNewArrivals(ctx, t, at, info)
		if err != nil {
			return at, err
		}
	}
	if err := t.checkArrivals(at.Arrival.StreamSeq+1, info.State.FirstSeq); err != nil {
		return at, err
	}
	if info.State.FirstSeq > at.Arrival.StreamSeq+1 {
		at.Arrival = bus.Offset{StreamSeq: info.State.FirstSeq - 1}
	}
	return at, nil
}

// beforeNewArrivals finds the last arrival that survives from before the checkpoint.
func beforeNewArrivals(ctx context.Context, t *task, at store.Checkpoint, info *jetstream.StreamInfo) (bus.Offset, error) {
	last := info.State.LastSeq
	firstNew, err := t.epoch.store.Arrivals.FirstSince(ctx, info, time.Unix(0, at.Stamp+1))
	if err != nil {
		return bus.Offset{}, err
	}
	if firstNew > 0 {
		last = firstNew - 1
	}
	if last >= at.Arrival.StreamSeq {
		err = t.handleLoss("arrivals were stored while the bus's clock was behind, and cannot be told from old ones")
	}
	return bus.Offset{StreamSeq: last}, err
}
