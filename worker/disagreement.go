package worker

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/roster"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/frame"
)

// A power cut takes the unsynced end of each stream, and not the same end of
// each. What can be worked out again is; what cannot stops the duty that needs it.

// lost returns the error that stops a duty for lost requests or, if the
// operator accepts the loss, only logs it.
func (t *task) lost(what string) error {
	if !t.shift.settings.AcceptLoss {
		return fmt.Errorf("the streams disagree: %s; restore the bus's data, or run once with --accept-loss", what)
	}
	t.disagree("accepting the loss of requests", what)
	return nil
}

func (t *task) disagree(message, what string) {
	t.shift.metrics.disagreements.Inc()
	t.log.Error("the streams disagree; "+message, "found", what)
}

func (t *task) checkArrivals(want, got uint64) error {
	if got <= want {
		return nil
	}
	return t.lost(fmt.Sprintf("arrivals %d to %d are gone, and no checkpoint shows that they were routed", want, got-1))
}

// resumePoint returns the checkpoint to go on from.
func resumePoint(ctx context.Context, t *task) (at store.Checkpoint, err error) {
	s := t.shift.store
	var p store.Progress
	if err := p.Refresh(ctx, s); err != nil {
		return at, err
	}
	at = p.Checkpoint
	furthest := core.Position{Stamp: at.Stamp, Arrival: at.Arrival.Seq}
	for _, head := range p.Heads {
		if head.Position.After(furthest) {
			furthest = head.Position
		}
	}
	info, err := s.Arrivals.Info(ctx, "")
	if err != nil {
		return at, err
	}
	witness, err := s.Arrivals.At(ctx, max(furthest.Arrival, 1))
	if err != nil {
		return at, err
	}
	err = s.Arrivals.Check(ctx, at.Arrival)
	rewound := errors.Is(err, bus.ErrRewound)
	if err != nil && !rewound {
		return at, err
	}
	if rewound || furthest.Arrival > info.State.LastSeq || (furthest.Arrival > 0 && witness.Time > furthest.Stamp) {
		// New arrivals now reuse old sequences, and only their stamps set them apart.
		if !info.TimeStamp.After(time.Unix(0, furthest.Stamp)) {
			return at, errors.New("the streams disagree, and the bus's clock has gone back; set the clock right")
		}
		t.disagree("going on with the arrivals that are new", fmt.Sprintf("arrival %d was routed, but the arrivals stream has lost it", furthest.Arrival))
	}
	if rewound {
		if at.Arrival, err = beforeNewArrivals(ctx, t, at, info.State.LastSeq); err != nil {
			return at, err
		}
	}
	if err := t.checkArrivals(at.Arrival.Seq+1, info.State.FirstSeq); err != nil {
		return at, err
	}
	if info.State.FirstSeq > at.Arrival.Seq+1 {
		at.Arrival = bus.Mark{Seq: info.State.FirstSeq - 1}
	}
	return at, nil
}

// beforeNewArrivals finds the last arrival that survives from before the checkpoint.
func beforeNewArrivals(ctx context.Context, t *task, at store.Checkpoint, last uint64) (bus.Mark, error) {
	arrivals := t.shift.store.Arrivals
	firstNew, err := arrivals.FirstSince(ctx, time.Unix(0, at.Stamp+1))
	if err != nil {
		return bus.Mark{}, err
	}
	if firstNew > 0 {
		last = firstNew - 1
	}
	if last >= at.Arrival.Seq {
		err = t.lost("arrivals were stored while the bus's clock was behind, and cannot be told from old ones")
	}
	return bus.Mark{Seq: last}, err
}

// checkRouted fails if the partitioner has sent the class requests that are
// neither answered nor stored. The chain of frames would show that too, but
// only once the class gets another.
func (p *packer) checkRouted(ctx context.Context) error {
	routed := p.shift.found.Classes[p.class].Last
	if !routed.After(p.state.Position) {
		return nil
	}
	m, err := p.store.Classes.LastMark(ctx, p.store.ClassSubject(p.class))
	if err != nil || m.Seq > 0 {
		return err
	}
	return p.gap(frame.Span{Prev: routed})
}

// meetGap deals with a frame that does not follow the class's last request. The
// packer keeps reading, since a partitioner that starts again may fill the gap.
func (p *packer) meetGap(ctx context.Context, next frame.Span) (goOn bool, err error) {
	if p.stuck {
		return false, nil
	}
	// Perhaps another worker has answered those requests, unnoticed.
	if head, err := p.store.Assignments.Head(ctx, p.class); err != nil || head.Seq != p.events.head.Seq {
		return false, cmp.Or(err, store.ErrFenced)
	}
	if err := p.gap(next); err != nil {
		p.stuck = true
		p.disagree("this class waits", err.Error())
		p.set(roster.Stopped, err)
	}
	return !p.stuck, nil
}

func (p *packer) gap(next frame.Span) error {
	return p.lost(fmt.Sprintf("class %s has answered up to %s, but its requests from there to %s are gone", p.class, p.state.Position, next.Prev))
}
