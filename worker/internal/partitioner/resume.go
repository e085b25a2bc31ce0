package partitioner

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

func (p *partitioner) checkArrivals(want, got uint64) error {
	if got <= want {
		return nil
	}
	return p.duty.HandleLoss(fmt.Sprintf("arrivals %d to %d are gone, and no checkpoint shows that they were routed",
		want, got-1))
}

// resumePoint returns the checkpoint that a new partitioner continues from.
//
// Invariant: every stored arrival up to the returned offset has been routed, and every
// new arrival after it gets a position above all that were answered. So no request is
// skipped, and no new one is mistaken for a repeat.
//
// The stored checkpoint meets this unless the arrivals stream has lost its newest
// messages. Then the offset moves back to the last arrival that survived.
func (p *partitioner) resumePoint(ctx context.Context) (at store.Checkpoint, err error) {
	s := p.Store
	var progress store.Progress
	if err := progress.Refresh(ctx, s); err != nil {
		return at, err
	}
	at = progress.Checkpoint
	furthest := core.Position{Stamp: at.Stamp, Arrival: at.Arrival.StreamSeq}
	for _, last := range progress.Commits {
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
		p.duty.NoteDisagreement("going on with the arrivals that are new",
			fmt.Sprintf("arrival %d was routed, but the arrivals stream has lost it", furthest.Arrival))
	}
	if rewound {
		at.Arrival, err = p.beforeNewArrivals(ctx, at, info)
		if err != nil {
			return at, err
		}
	}
	if err := p.checkArrivals(at.Arrival.StreamSeq+1, info.State.FirstSeq); err != nil {
		return at, err
	}
	if info.State.FirstSeq > at.Arrival.StreamSeq+1 {
		at.Arrival = bus.Offset{StreamSeq: info.State.FirstSeq - 1}
	}
	return at, nil
}

// beforeNewArrivals finds the last arrival that survives from before the checkpoint.
func (p *partitioner) beforeNewArrivals(
	ctx context.Context, at store.Checkpoint, info *jetstream.StreamInfo,
) (bus.Offset, error) {
	last := info.State.LastSeq
	firstNew, err := p.Store.Arrivals.FirstSince(ctx, info, time.Unix(0, at.Stamp+1))
	if err != nil {
		return bus.Offset{}, err
	}
	if firstNew > 0 {
		last = firstNew - 1
	}
	if last >= at.Arrival.StreamSeq {
		err = p.duty.HandleLoss("arrivals were stored while the bus's clock was behind, and cannot be told from old ones")
	}
	return bus.Offset{StreamSeq: last}, err
}
