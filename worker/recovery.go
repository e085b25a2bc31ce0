package worker

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
)

// takeOver brings the class's state to the end of its log. Most of the work is
// done while the last owner, if there is one, still answers.
func (p *packer) takeOver(ctx context.Context) error {
	if err := p.recover(ctx); err != nil {
		return err
	}
	if !isClosed(p.allowed) {
		if err := p.catchUp(ctx); err != nil {
			return err
		}
		if err := p.awaitTurn(ctx); err != nil {
			return err
		}
	}
	return p.catchUp(ctx)
}

// forgetUseless takes the snapshots that recovery passed over off the list. Until the
// class is known to be sound they stay, as they may be its only way back.
func (p *packer) forgetUseless(ctx context.Context) error {
	if len(p.useless) == 0 {
		return nil
	}
	if err := p.store.ForgetSnapshots(ctx, p.class, p.useless); err != nil {
		return err
	}
	p.useless, p.snapshots.asked = nil, true
	return nil
}

// hasSnapshotAhead reports whether a snapshot shows events that the log has lost.
func (p *packer) hasSnapshotAhead() bool {
	return slices.ContainsFunc(p.useless, func(s store.Snapshot) bool { return s.IsAheadOf(p.events.last) })
}

// recover loads the newest snapshot that is sound, or none, and replays the
// events after it.
func (p *packer) recover(ctx context.Context) error {
	select {
	case p.epoch.recoveries <- struct{}{}:
		defer func() { <-p.epoch.recoveries }()
	case <-ctx.Done():
		return ctx.Err()
	}
	// The snapshots are listed before the log is read. Then a snapshot that is ahead of
	// the log can only mean that the log has lost its end.
	snapshots, err := p.store.Snapshots(ctx, p.class)
	if err != nil {
		return err
	}
	last, err := p.store.Assignments.LastCommit(ctx, p.class)
	if err != nil {
		return err
	}
	var faults []error
	from := store.Snapshot{}
	for _, snapshot := range snapshots {
		err := p.load(ctx, snapshot, last)
		if err == nil {
			from = snapshot
			break
		}
		if !errors.Is(err, core.ErrDamaged) && !errors.Is(err, bus.ErrRewound) {
			return err
		}
		p.useless, faults = append(p.useless, snapshot), append(faults, err)
	}
	if from.ID == "" {
		p.state = engine.NewClass(p.class, p.store.Settings.Rules)
	}
	p.state.Seq, p.state.Position = from.Seq, from.Position
	p.events.last.StreamSeq, p.events.eventStreamSeq = from.StreamSeq, from.StreamSeq
	p.snapshots.last = from
	if err := p.replay(ctx, last); err != nil {
		return fmt.Errorf("class %s cannot be recovered: %w", p.class, errors.Join(append(faults, err)...))
	}
	if len(faults) == 0 || !p.snapshotComplaint.due() {
		return nil
	}
	for _, fault := range faults {
		p.epoch.metrics.snapshotFaults.Inc()
		p.log.Error("passing over a snapshot that is damaged, or ahead of the log", "error", fault)
	}
	return nil
}

func (p *packer) load(ctx context.Context, snapshot store.Snapshot, last bus.LastCommit) error {
	if snapshot.IsAheadOf(last) {
		return fmt.Errorf("a snapshot is at event %d and the log at %d: %w", snapshot.Seq, last.Seq, bus.ErrRewound)
	}
	p.state = engine.NewClass(p.class, p.store.Settings.Rules)
	return p.store.ReadSnapshot(ctx, p.class, snapshot, p.state.Restore)
}

func (p *packer) catchUp(ctx context.Context) error {
	last, err := p.store.Assignments.LastCommit(ctx, p.class)
	if err != nil {
		return err
	}
	return p.replay(ctx, last)
}

// replay applies the stored events up to the last commit.
func (p *packer) replay(ctx context.Context, last bus.LastCommit) error {
	var events []codec.Event
	apply := func(m bus.Message) (err error) {
		if m.IsForeign() {
			p.store.NoteForeign(m)
			return nil
		}
		events, err = codec.DecodeEvents(events[:0], m.Data)
		if err != nil {
			return fmt.Errorf("frame %d: %w", m.StreamSeq, err)
		}
		if len(events) > 0 {
			p.events.eventStreamSeq = m.StreamSeq
		}
		return p.state.Replay(events)
	}
	if last.Seq > p.state.Seq {
		if err := p.store.Assignments.Scan(ctx, p.store.EventSubject(p.class), p.events.last.StreamSeq+1, last.StreamSeq, apply); err != nil {
			return err
		}
	}
	switch {
	case p.state.Seq < last.Seq:
		return engine.Missing(p.state.Seq+1, last.Seq)
	case p.state.Seq > last.Seq:
		return fmt.Errorf("the log ends at event %d, not %d: %w", last.Seq, p.state.Seq, bus.ErrRewound)
	}
	p.events.last, p.state.Position, p.state.Expired = last, last.Position, last.Expired
	return nil
}
