package snapshotter_test

import (
	"testing"

	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/core/frame"
	"github.com/fragpack/fragpack/internal/testkit"
	"github.com/fragpack/fragpack/internal/worker/snapshotter"
)

const class = 3

func end(state *engine.Class) frame.Point {
	return frame.Point{Seq: state.Seq, Position: state.Position, StreamSeq: 1}
}

func logAt(seq uint64) store.LastCommit {
	return store.LastCommit{Commit: core.Commit{Seq: seq}, StreamSeq: 1}
}

// take takes a snapshot, while the class decides one more item at each step.
func take(t *testing.T, s *store.Store, state *engine.Class) (steps int) {
	turn := snapshotter.NewTurn()
	snapshots := snapshotter.New(s, class, turn, 0)
	snapshots.Want()
	snapshots.TurnIfDue(end(state)) <- struct{}{}
	for snapshots.Begin(state, end(state)); snapshots.StepDue() != nil; steps++ {
		testkit.Assign(state, "", 1)
		snapshots.Step(t.Context(), state)
	}
	outcome := <-snapshots.Saved()
	snapshots.End(outcome)
	if outcome != nil || len(turn) > 0 {
		t.Fatalf("the snapshot ends with %v, and %d turns taken", outcome, len(turn))
	}
	return steps
}

func TestASnapshotShowsTheMomentOfItsBeginning(t *testing.T) {
	t.Parallel()
	const items = 10_000
	s := testkit.New(t).Found()
	state := engine.NewClass(class, s.Settings.Rules)
	testkit.Assign(state, "", items)
	want := end(state)
	steps := take(t, s, state)
	list := testkit.Must(s.Snapshots(t.Context(), class))
	from := testkit.Must(snapshotter.New(s, class, nil, 0).Load(t.Context(), list, logAt(state.Seq)))
	if got := from.State.Packing.Stats().Items; steps < 2 || from.Point != want ||
		end(from.State) != want || got != items {
		t.Errorf("after %d steps it has %d items at %+v", steps, got, from.Point)
	}
}

func TestASnapshotAheadOfTheLogIsKeptUntilItIsForgotten(t *testing.T) {
	t.Parallel()
	s := testkit.New(t).Found()
	state := engine.NewClass(class, s.Settings.Rules)
	for range 2 {
		testkit.Assign(state, "", 10)
		take(t, s, state)
	}
	snapshots, list := snapshotter.New(s, class, snapshotter.NewTurn(), 0), testkit.Must(s.Snapshots(t.Context(), class))
	from := testkit.Must(snapshots.Load(t.Context(), list, logAt(15)))
	snapshots.Want()
	if from.State.Seq != 10 || len(from.Faults) != 1 || !snapshots.IsAheadOf(logAt(15)) {
		t.Fatalf("it starts from event %d, with the faults %v", from.State.Seq, from.Faults)
	}
	if snapshots.TurnIfDue(from.Point) != nil {
		t.Error("a new snapshot may replace one that knows more")
	}
	if newer := testkit.Must(snapshots.Newer(t.Context(), list, from.State)); newer.Packing.Stats().Items != 21 {
		t.Errorf("the newer state has %+v", newer.Packing.Stats())
	}
	testkit.Check(t, snapshots.ForgetPassedOver(t.Context()))
	if list := testkit.Must(s.Snapshots(t.Context(), class)); len(list) != 1 || snapshots.TurnIfDue(from.Point) == nil {
		t.Errorf("the list is %+v, or no snapshot is due", list)
	}
}

func TestASnapshotIsDueOnceAReplayWouldCostMore(t *testing.T) {
	t.Parallel()
	snapshots := snapshotter.New(nil, class, snapshotter.NewTurn(), 0)
	for end, due := range map[frame.Point]bool{
		{Seq: 99_000, StreamSeq: 1}: false, {Seq: 100_000, StreamSeq: 1}: true, {Seq: 10, StreamSeq: 50_000}: true,
	} {
		if got := snapshots.TurnIfDue(end) != nil; got != due {
			t.Errorf("at %+v, due is %t", end, got)
		}
	}
}
