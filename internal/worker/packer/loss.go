package packer

import (
	"context"
	"errors"
	"fmt"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/frame"
	"github.com/fragpack/fragpack/internal/worker/duty"
)

// errLossAccepted has the packer recover from what it has just written, which proves that it can.
const errLossAccepted = duty.Restart("a loss was accepted")

// checkRouted fails if the partitioner has sent the class requests that are neither
// answered nor stored. The next frame would reveal that gap too, but an idle class may
// not get one for a long time.
func (p *packer) checkRouted(ctx context.Context, readAgain bool) (err error) {
	checkpoint := p.Checkpoint
	if readAgain {
		checkpoint, err = p.Store.Checkpoint(ctx)
		if err != nil {
			return err
		}
	}
	routed := checkpoint.Classes[p.Class].Last
	if !routed.After(p.engine.Position) {
		if p.snapshots.IsAheadOf(p.events.Last()) {
			return nil
		}
		return p.snapshots.ForgetPassedOver(ctx)
	}
	subject := p.Store.ClassSubject(p.Class)
	info, err := p.Store.Classes.Info(ctx, subject)
	if err != nil || info.State.Subjects[subject] > 0 {
		return err
	}
	return p.goOnFrom(ctx, routed)
}

// wouldStartEmpty reports whether a class has lost its whole log, and a frame does not begin
// its history again. The chain of frames cannot show that if the checkpoint was lost too.
func (p *packer) wouldStartEmpty(m bus.Message) bool {
	snapshot, passedOver := p.snapshots.PassedOver()
	if p.engine.Seq > 0 || !passedOver {
		return false
	}
	decoder := frame.NewDecoder(m.Data)
	first, _ := decoder.Next(p.requestBuf[:1]) // an error comes again when the frame is packed
	// Once the partitioner has accepted a loss, a frame may begin in the middle of that history.
	return p.duty.AcceptLoss || (len(first) > 0 && first[0].At.After(snapshot.Position))
}

// handleGap deals with a frame that does not follow the class's last request.
func (p *packer) handleGap(ctx context.Context, next frame.Span) error {
	if p.state == stoppedAtGap {
		return nil
	}
	if err := p.commit(ctx); err != nil {
		return err
	}
	err := p.goOnFrom(ctx, next.Prev)
	if errors.Is(err, duty.ErrDisagreement) {
		p.duty.NoteDisagreement("this class waits", err.Error())
		p.enter(stoppedAtGap, err)
		return nil
	}
	return err
}

// goOnFrom deals with the loss of the class's requests up to a position. It always
// returns an error: a disagreement, or errLossAccepted if the operator accepts the loss.
func (p *packer) goOnFrom(ctx context.Context, to core.Position) error {
	if err := p.events.Check(ctx); err != nil {
		return err
	}
	what := fmt.Sprintf("class %s has answered up to %s, but its requests from there to %s are gone",
		p.Class, p.engine.Position, to)
	if snapshot, _ := p.snapshots.PassedOver(); p.snapshots.IsAheadOf(p.events.Last()) {
		what = fmt.Sprintf("the log of class %s ends at event %d and a snapshot is at %d, and the requests between are gone",
			p.Class, p.engine.Seq, snapshot.Seq)
	}
	if err := p.duty.HandleLoss(what); err != nil {
		return err
	}
	return p.acceptLoss(ctx, to)
}

// acceptLoss takes the newest items that a snapshot or the log still knows, and goes on
// with a Seq above any that the lost events can have had. Consumers see that jump as a gap.
//
// The snapshot is written before the frame that tells of the jump. If the worker dies in
// between, that snapshot is one more that is ahead of the log, and all this is repeated.
func (p *packer) acceptLoss(ctx context.Context, to core.Position) error {
	events, err := p.Store.Assignments.Info(ctx, "")
	if err == nil {
		err = bus.CheckLeader(events) // or the loss may only seem to be one
	}
	if err != nil {
		return err
	}
	p.snapshots.Abandon()
	earlier, err := p.Store.Snapshots(ctx, p.Class)
	if err != nil {
		return err
	}
	class, err := p.snapshots.Newer(ctx, earlier, p.engine)
	if err != nil {
		return err
	}
	checkpoint, err := p.Store.Checkpoint(ctx)
	if err != nil {
		return err
	}
	known, requests := class.Seq, checkpoint.Classes[p.Class].Requests
	remembered := known
	for _, s := range earlier {
		remembered = max(remembered, s.Seq)
	}
	class.Seq = seqAfterLoss(remembered, requests)
	if to.After(class.Position) {
		class.Position = to
	}
	at := frame.Point{Seq: class.Seq, Position: class.Position, StreamSeq: p.events.Last().StreamSeq}
	if err := p.snapshots.Replace(ctx, earlier, class, at); err != nil {
		return err
	}
	if err := p.events.CommitLoss(ctx, class, known, requests); err != nil {
		return err
	}
	p.duty.Log.Error("going on after the loss",
		"live_items", class.Packing.Stats().Items, "as_of_event", known, "next_event", class.Seq+1)
	return errLossAccepted
}

// seqAfterLoss returns a whole million above the Seq of any lost event. After the last
// one that is remembered, each request can have had its event and an expiry. A checkpoint
// counts all but the last few of them, which the spare million covers.
func seqAfterLoss(remembered, requests uint64) uint64 {
	const million = 1_000_000
	return ((remembered+2*requests)/million + 2) * million
}
