package eventlog

import (
	"context"
	"errors"
	"fmt"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/core/frame"
	"github.com/fragpack/fragpack/internal/worker/snapshotter"
)

// ReadLast reads the class's last commit from the bus.
func (l *Log) ReadLast(ctx context.Context) (store.LastCommit, error) {
	return l.store.Assignments.LastCommit(ctx, l.class)
}

// Check returns [store.ErrFenced] if the log has changed: another worker has gone on, or it was restored.
func (l *Log) Check(ctx context.Context) error {
	last, err := l.ReadLast(ctx)
	if err == nil && (last.Seq != l.last.Seq || last.Position != l.last.Position) {
		return store.ErrFenced
	}
	return err
}

// Recover loads the first snapshot in a list that is sound, or none, and replays the events after it.
// Faults has one error for each snapshot that was passed over.
func (l *Log) Recover(
	ctx context.Context, snapshots *snapshotter.Snapshotter, list []store.Snapshot, last store.LastCommit,
) (state *engine.Class, faults []error, err error) {
	// If a restore has only moved the class's seq, it has had no owner to look after its snapshots.
	if last.Seq > 0 && last.Requests() == 0 && last.Items == 0 && (len(list) == 0 || !list[0].IsAheadOf(last)) {
		state = engine.NewClass(l.class, l.store.FirstRules)
		state.Seq = last.Seq
		snapshots.Want()
		return state, nil, l.Replay(ctx, state, last)
	}
	from, err := snapshots.Load(ctx, list, last)
	if err != nil {
		return nil, nil, err
	}
	l.SkipTo(from.Point)
	if err := l.Replay(ctx, from.State, last); err != nil {
		return nil, nil, fmt.Errorf("class %s cannot be recovered: %w", l.class, errors.Join(append(from.Faults, err)...))
	}
	return from.State, from.Faults, nil
}

// SkipTo has the next replay begin after a snapshot.
func (l *Log) SkipTo(snapshot frame.Point) {
	l.last.StreamSeq, l.eventStreamSeq = snapshot.StreamSeq, snapshot.StreamSeq
}

// Replay applies the stored events that a class lacks, up to a commit.
func (l *Log) Replay(ctx context.Context, state *engine.Class, last store.LastCommit) error {
	var events []codec.Event
	apply := func(m bus.Message) (err error) {
		if store.IsForeign(m) {
			l.store.NoteForeign(m)
			return nil
		}
		events, err = codec.DecodeEvents(events[:0], m.Data)
		if err != nil {
			return fmt.Errorf("frame %d: %w", m.StreamSeq, err)
		}
		if len(events) == 0 { // it may be older than the snapshot, and so may its effective rules
			return nil
		}
		l.eventStreamSeq = m.StreamSeq
		commit, err := store.CommitOf(m)
		if err == nil {
			err = state.Adopt(commit.Effective)
		}
		if err != nil {
			return err
		}
		return state.Replay(events)
	}
	if last.Seq > state.Seq {
		subject := l.store.EventSubject(l.class)
		if err := l.store.Assignments.Scan(ctx, subject, l.last.StreamSeq+1, last.StreamSeq, apply); err != nil {
			return err
		}
	}
	switch {
	case state.Seq < last.Seq:
		return engine.Missing(state.Seq+1, last.Seq)
	case state.Seq > last.Seq:
		return fmt.Errorf("the log ends at event %d, not %d: %w", last.Seq, state.Seq, bus.ErrRewound)
	}
	l.last, state.Position, state.Counts = last, last.Position, last.Counts
	return state.Adopt(last.Effective)
}
