package worker

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/membership"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/frame"
)

// A power cut removes the newest messages of each stream, and a different number
// from each. This file detects that. If an earlier stream still holds the requests,
// the workers process them again. If none does, the duty that needs them stops.

// handleLoss returns the error that stops a duty for lost requests or, if the
// operator accepts the loss, only logs it.
func (t *task) handleLoss(what string) error {
	if !t.epoch.settings.AcceptLoss {
		return fmt.Errorf("the streams disagree: %s; restore the bus's data, or run once with --accept-loss", what)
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
	atFurthest, err := s.Arrivals.OffsetAt(ctx, max(furthest.Arrival, 1))
	if err != nil {
		return at, err
	}
	err = s.Arrivals.Check(ctx, at.Arrival)
	rewound := errors.Is(err, bus.ErrRewound)
	if err != nil && !rewound {
		return at, err
	}
	if rewound || furthest.Arrival > info.State.LastSeq || (furthest.Arrival > 0 && atFurthest.Time > furthest.Stamp) {
		// New arrivals now reuse old sequences, and only their stamps set them apart.
		if !info.TimeStamp.After(time.Unix(0, furthest.Stamp)) {
			return at, errors.New("the streams disagree, and the bus's clock has gone back; set the clock right")
		}
		t.reportDisagreement("going on with the arrivals that are new", fmt.Sprintf("arrival %d was routed, but the arrivals stream has lost it", furthest.Arrival))
	}
	if rewound {
		at.Arrival, err = beforeNewArrivals(ctx, t, at, info.State.LastSeq)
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
func beforeNewArrivals(ctx context.Context, t *task, at store.Checkpoint, last uint64) (bus.Offset, error) {
	arrivals := t.epoch.store.Arrivals
	firstNew, err := arrivals.FirstSince(ctx, time.Unix(0, at.Stamp+1))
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

// checkRouted fails if the partitioner has sent the class requests that are neither
// answered nor stored. The next frame would reveal that gap too, but an idle class may
// not get one for a long time.
func (p *packer) checkRouted(ctx context.Context) error {
	routed := p.epoch.firstCheckpoint.Classes[p.class].Last
	if !routed.After(p.state.Position) {
		return nil
	}
	m, err := p.store.Classes.LastOffset(ctx, p.store.ClassSubject(p.class))
	if err != nil || m.StreamSeq > 0 {
		return err
	}
	return p.reportGap(frame.Span{Prev: routed})
}

// handleGap deals with a frame that does not follow the class's last request. The
// packer keeps reading, since a partitioner that starts again may fill the gap.
func (p *packer) handleGap(ctx context.Context, next frame.Span) (goOn bool, err error) {
	if p.stuck {
		return false, nil
	}
	// Perhaps another worker has answered those requests, unnoticed.
	if last, err := p.store.Assignments.LastCommit(ctx, p.class); err != nil || last.Seq != p.events.last.Seq {
		return false, cmp.Or(err, store.ErrFenced)
	}
	if err := p.reportGap(next); err != nil {
		p.stuck = true
		p.reportDisagreement("this class waits", err.Error())
		p.set(membership.Stopped, err)
	}
	return !p.stuck, nil
}

func (p *packer) reportGap(next frame.Span) error {
	return p.handleLoss(fmt.Sprintf("class %s has answered up to %s, but its requests from there to %s are gone", p.class, p.state.Position, next.Prev))
}
