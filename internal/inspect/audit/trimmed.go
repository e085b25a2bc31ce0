package audit

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/frame"
)

// loadFronts loads the snapshots that stand in for what is trimmed, for all classes together.
// From afar it would take minutes to load each when its class comes up.
func (a *auditor) loadFronts(ctx context.Context, subjects []string) error {
	type front struct {
		streamSeq uint64
		covering  *snapshot
	}
	fronts, err := bus.ForEachLarge(subjects, func(subject string) (front, error) {
		oldest, err := a.store.Assignments.Next(ctx, subject, 1)
		class, ok := core.ClassOf(subject)
		commit, _ := store.CommitOf(oldest)               // zero if no worker wrote it
		events, _ := codec.DecodeEvents(nil, oldest.Data) // the audit reports that fault when it comes to it
		if err != nil || !ok || commit.Seq <= uint64(len(events)) {
			return front{}, err
		}
		covering, err := a.loadSnapshot(ctx, class, commit.Seq-uint64(len(events)))
		return front{oldest.StreamSeq, covering}, err
	})
	a.fronts = map[uint64]*snapshot{}
	for _, f := range fronts {
		a.fronts[f.streamSeq] = f.covering
	}
	return err
}

// restart has a ledger go on after event seq, and the audit read as far as the snapshot that covers it.
func (a *auditor) restart(l *ledger, seq uint64, covering *snapshot) {
	if covering != nil {
		a.until = max(a.until, covering.streamSeq)
	}
	l.restart(seq, covering)
}

// skipTrimmed goes on after a gap. The gap is sound only if it is at the front
// of the class's log, and a snapshot stands in for it.
func (a *auditor) skipTrimmed(ctx context.Context, l *ledger, m bus.Message, to uint64) error {
	covering, err := a.cover(ctx, l, m, to)
	if err != nil {
		return err
	}
	if covering == nil {
		l.violate(fmt.Sprintf("events %d to %d are missing, and not because they were trimmed to a sound snapshot",
			l.seq+1, to))
	} else {
		a.report.Trimmed += to - max(l.seq, min(l.skipped, to))
	}
	a.restart(l, to, covering)
	return nil
}

// cover returns the snapshot that stands in for the events before a frame, or nil if they were not trimmed.
func (a *auditor) cover(ctx context.Context, l *ledger, m bus.Message, to uint64) (*snapshot, error) {
	if covering := a.fronts[m.StreamSeq]; covering != nil && covering.seq >= to {
		delete(a.fronts, m.StreamSeq)
		return covering, nil
	}
	oldest, err := a.store.Assignments.Next(ctx, m.Subject, 1)
	switch {
	case err != nil, oldest.StreamSeq < m.StreamSeq && !store.IsForeign(oldest):
		return nil, err
	case l.snapshot != nil && l.snapshot.seq >= to:
		return l.snapshot, nil
	}
	return a.loadSnapshot(ctx, l.class, to)
}

// loadSnapshot returns the oldest sound snapshot that is at event seq or later.
func (a *auditor) loadSnapshot(ctx context.Context, class core.Class, seq uint64) (*snapshot, error) {
	var tried []store.Snapshot
	for {
		// The owner may replace snapshots meanwhile, so the list is read for each try.
		list, err := a.store.Snapshots(ctx, class)
		slices.Reverse(list)
		i := slices.IndexFunc(list, func(s store.Snapshot) bool { return s.Seq >= seq && !slices.Contains(tried, s) })
		if err != nil || i < 0 {
			return nil, err
		}
		loaded := &snapshot{
			seq: list[i].Seq, streamSeq: list[i].StreamSeq, undated: list[i].Effective.Undated, places: map[string]int32{},
		}
		err = a.store.ReadSnapshot(ctx, class, list[i], func(items []frame.Item) error {
			loaded.add(items)
			return nil
		})
		if !errors.Is(err, core.ErrDamaged) {
			return loaded, err
		}
		tried = append(tried, list[i])
	}
}
