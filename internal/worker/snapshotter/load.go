package snapshotter

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/core/frame"
)

// Loaded is where a recovery starts from.
type Loaded struct {
	State  *engine.Class // empty if no snapshot would do
	Point  frame.Point
	Faults []error // one for each snapshot that was passed over
}

// Load reads the first snapshot in a list that is sound, and not ahead of the log's last commit.
func (s *Snapshotter) Load(ctx context.Context, list []store.Snapshot, last store.LastCommit) (from Loaded, err error) {
	for _, snapshot := range list {
		if snapshot.IsAheadOf(last) {
			err = fmt.Errorf("a snapshot is at event %d and the log at %d: %w", snapshot.Seq, last.Seq, bus.ErrRewound)
		} else {
			from.State, err = s.read(ctx, snapshot)
		}
		if err == nil {
			s.last, from.Point = snapshot, snapshot.Point
			s.watch.isNeeded.Store(len(s.passedOver) == 0) // otherwise the packer decides about those first
			return from, nil
		}
		if !errors.Is(err, core.ErrDamaged) && !errors.Is(err, bus.ErrRewound) {
			return from, err
		}
		s.passedOver, from.Faults = append(s.passedOver, snapshot), append(from.Faults, err)
	}
	from.State = engine.NewClass(s.class, s.store.FirstRules)
	return from, nil
}

// Newer returns the state of the first sound snapshot in a list, if that knows more than the given one.
func (s *Snapshotter) Newer(ctx context.Context, list []store.Snapshot, known *engine.Class) (*engine.Class, error) {
	for _, snapshot := range list {
		if snapshot.Seq <= known.Seq {
			break
		}
		if state, err := s.read(ctx, snapshot); !errors.Is(err, core.ErrDamaged) {
			state.Counts = known.Counts
			return state, err
		}
	}
	return known, nil
}

func (s *Snapshotter) read(ctx context.Context, snapshot store.Snapshot) (*engine.Class, error) {
	state := engine.NewClass(s.class, s.store.FirstRules)
	state.Seq, state.Position = snapshot.Seq, snapshot.Position
	if err := state.Adopt(snapshot.Effective); err != nil {
		return state, err
	}
	return state, s.store.ReadSnapshot(ctx, s.class, snapshot, state.Restore)
}

// PassedOver returns the newest snapshot that Load passed over, if any is still listed.
func (s *Snapshotter) PassedOver() (newest store.Snapshot, ok bool) {
	if len(s.passedOver) == 0 {
		return store.Snapshot{}, false
	}
	return s.passedOver[0], true
}

// IsAheadOf reports whether a snapshot that was passed over shows events that a log has lost.
func (s *Snapshotter) IsAheadOf(last store.LastCommit) bool {
	return slices.ContainsFunc(s.passedOver, func(one store.Snapshot) bool { return one.IsAheadOf(last) })
}

// ForgetPassedOver takes the snapshots that Load passed over off the list. Until the class
// is known to be sound they must stay, as they may be its only way back.
func (s *Snapshotter) ForgetPassedOver(ctx context.Context) error {
	if len(s.passedOver) == 0 {
		return nil
	}
	if err := s.store.ForgetSnapshots(ctx, s.class, s.passedOver); err != nil {
		return err
	}
	s.passedOver, s.wanted = nil, true
	return nil
}
