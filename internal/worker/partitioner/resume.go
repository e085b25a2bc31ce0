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

// checkGap deals with any arrivals that are missing before the next one.
func (p *partitioner) checkGap(ctx context.Context, next bus.Message) error {
	if next.StreamSeq <= p.at.Arrival.StreamSeq+1 {
		return nil
	}
	info, err := p.Store.Arrivals.Info(ctx, "")
	if err != nil {
		return err
	}
	return p.judgeGap(p.at, info, next.StreamSeq)
}

// judgeGap tells a stream's lost end from arrivals that were removed before they were routed.
//
// Trimming and purging go from the front, and trimming keeps the last arrival that a checkpoint
// covers. So a gap behind an arrival that is still there is what a power cut has taken from the end.
// A new deployment may have no such arrival on disk, and there a restart of the server must do as the sign.
func (p *partitioner) judgeGap(at store.Checkpoint, info *jetstream.StreamInfo, next uint64) error {
	routed := at.Arrival.StreamSeq
	if next <= routed+1 {
		return nil
	}
	gap := fmt.Sprintf("arrivals %d to %d are gone", routed+1, next-1)
	restartedEarly := at.FirstServer != "" && at.FirstServer != p.Store.Conn.ConnectedServerId()
	if info.State.FirstSeq > routed && !restartedEarly {
		return p.duty.HandleLoss(gap + ", and no checkpoint shows that they were routed")
	}
	p.duty.NoteDisagreement("going on with the arrivals that are new", gap+" from the stream's end")
	return nil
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
	progress, err := s.WholeProgress(ctx)
	if err != nil {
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
	if err := p.judgeGap(at, info, info.State.FirstSeq); err != nil {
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
	// If the checkpoint's arrival has left a hole, no sequence was given out again.
	inItsPlace, err := p.Store.Arrivals.OffsetAt(ctx, info, at.Arrival.StreamSeq)
	if inItsPlace.StreamSeq != 0 && last >= at.Arrival.StreamSeq {
		err = p.duty.HandleLoss("arrivals were stored while the bus's clock was behind, and cannot be told from old ones")
	}
	return bus.Offset{StreamSeq: last}, err
}
