package worker

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strconv"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/membership"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/core/frame"
)

// checkRouted fails if the partitioner has sent the class requests that are neither
// answered nor stored. The next frame would reveal that gap too, but an idle class may
// not get one for a long time.
func (p *packer) checkRouted(ctx context.Context) (err error) {
	checkpoint := p.epoch.firstCheckpoint
	if p.isRetry {
		checkpoint, err = p.store.Checkpoint(ctx)
		if err != nil {
			return err
		}
	}
	routed := checkpoint.Classes[p.class].Last
	if !routed.After(p.state.Position) {
		if p.hasSnapshotAhead() {
			return nil
		}
		return p.forgetUseless(ctx)
	}
	subject := p.store.ClassSubject(p.class)
	info, err := p.store.Classes.Info(ctx, subject)
	if err != nil || info.State.Subjects[subject] > 0 {
		return err
	}
	return p.goOnFrom(ctx, routed)
}

// wouldStartEmpty reports whether a class has lost its whole log, and a frame does not begin
// its history again. The chain of frames cannot show that if the checkpoint was lost too.
func (p *packer) wouldStartEmpty(m bus.Message) bool {
	if p.state.Seq > 0 || len(p.useless) == 0 {
		return false
	}
	decoder := frame.NewDecoder(m.Data)
	first, _ := decoder.Next(p.requestBuf[:1]) // an error comes again when the frame is packed
	// Once the partitioner has accepted a loss, a frame may begin in the middle of that history.
	return p.epoch.settings.AcceptLoss || (len(first) > 0 && first[0].At.After(p.useless[0].Position))
}

// handleGap deals with a frame that does not follow the class's last request. The
// packer keeps reading, since a partitioner that starts again may fill the gap.
func (p *packer) handleGap(ctx context.Context, next frame.Span) error {
	if p.stuck {
		return nil
	}
	if err := p.events.commit(ctx); err != nil {
		return err
	}
	err := p.goOnFrom(ctx, next.Prev)
	if errors.Is(err, errDisagreement) {
		p.stuck = true
		p.reportDisagreement("this class waits", err.Error())
		p.set(membership.Stopped, err)
		return nil
	}
	return err
}

// checkLog returns ErrFenced if the log has changed: another worker has gone on, or it was restored.
func (p *packer) checkLog(ctx context.Context) error {
	last, err := p.store.Assignments.LastCommit(ctx, p.class)
	if err == nil && (last.Seq != p.events.last.Seq || last.Position != p.events.last.Position) {
		return store.ErrFenced
	}
	return err
}

// goOnFrom deals with the loss of the class's requests up to a position. It always
// returns an error: errDisagreement, or errLossAccepted if the operator accepts the loss.
func (p *packer) goOnFrom(ctx context.Context, to core.Position) error {
	if err := p.checkLog(ctx); err != nil {
		return err
	}
	what := fmt.Sprintf("class %s has answered up to %s, but its requests from there to %s are gone", p.class, p.state.Position, to)
	if p.hasSnapshotAhead() {
		what = fmt.Sprintf("the log of class %s ends at event %d and a snapshot is at %d, and the requests between are gone", p.class, p.state.Seq, p.useless[0].Seq)
	}
	if err := p.handleLoss(what); err != nil {
		return err
	}
	return p.acceptLoss(ctx, to)
}

// acceptLoss takes the newest items that a snapshot or the log still knows, and goes on
// with a Seq above any that the lost events can have had. Consumers see that jump as a gap.
//
// The snapshot is stored before the frame that tells of the jump. If the worker dies in
// between, that snapshot is one more that is ahead of the log, and all this is repeated.
func (p *packer) acceptLoss(ctx context.Context, to core.Position) error {
	events, err := p.store.Assignments.Info(ctx, "")
	if err == nil {
		err = bus.CheckLeader(events) // or the loss may only seem to be one
	}
	if err != nil {
		return err
	}
	p.snapshots.abandon()
	p.snapshots = snapshotter{}
	earlier, err := p.store.Snapshots(ctx, p.class)
	if err != nil {
		return err
	}
	if err := p.loadNewest(ctx, earlier); err != nil {
		return err
	}
	checkpoint, err := p.store.Checkpoint(ctx)
	if err != nil {
		return err
	}
	known, requests := p.state.Seq, checkpoint.Classes[p.class].Requests
	remembered := known
	for _, s := range earlier {
		remembered = max(remembered, s.Seq)
	}
	p.state.Seq = seqAfterLoss(remembered, requests)
	if to.After(p.state.Position) {
		p.state.Position = to
	}

	snapshot := frame.NewSnapshot(frame.Point{Seq: p.state.Seq, Position: p.state.Position, StreamSeq: p.events.last.StreamSeq}, p.store.FrameBytes())
	p.state.Packer.StartScan(snapshot.Add)
	p.state.Packer.ContinueScan(math.MaxInt)
	if err := p.store.SaveSnapshot(ctx, p.class, snapshot, p.epoch.settings.TrimDelay); err != nil {
		return err
	}
	p.useless = earlier // no log leads from them to the present
	if err := p.forgetUseless(ctx); err != nil {
		return err
	}
	commit := p.events.nextCommit(p.state.Packer.Stats())
	commit.Skipped = commit.Seq - commit.Expired - requests
	if err := p.events.store(ctx, commit, nats.Header{bus.LossHeader: {strconv.FormatUint(known, 10)}}); err != nil {
		return err
	}
	p.log.Error("going on after the loss", "live_items", commit.Items, "as_of_event", known, "next_event", commit.Seq+1)
	return errLossAccepted
}

// errLossAccepted has the packer recover from what it has just stored, which proves that it can.
var errLossAccepted = errors.New("a loss was accepted")

// loadNewest replaces the state with that of the newest sound snapshot, if that knows more.
func (p *packer) loadNewest(ctx context.Context, snapshots []store.Snapshot) error {
	for _, s := range snapshots {
		if s.Seq <= p.state.Seq {
			break
		}
		state := engine.NewClass(p.class, p.store.Settings.Rules)
		err := p.store.ReadSnapshot(ctx, p.class, s, state.Restore)
		if err == nil {
			state.Seq, state.Position, state.Expired = s.Seq, s.Position, p.state.Expired
			p.state = state
		}
		if !errors.Is(err, core.ErrDamaged) {
			return err
		}
	}
	return nil
}

// seqAfterLoss returns a round number above the Seq of any lost event. After the last
// one that is remembered, each request can have had its event and an expiry. A checkpoint
// counts all but the last few of them, which the spare million covers.
func seqAfterLoss(remembered, requests uint64) uint64 {
	const million = 1_000_000
	return ((remembered+2*requests)/million + 2) * million
}
