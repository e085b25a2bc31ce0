package eventlog_test

import (
	"context"
	"errors"
	"testing"

	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/testkit"
	"github.com/fragpack/fragpack/internal/worker/eventlog"
)

const class = 3

// writer is a class with its log. It tries each write twice at most.
type writer struct {
	*eventlog.Log
	t     *testing.T
	state *engine.Class
}

func recoverWriter(t *testing.T, s *store.Store) writer {
	twice := func(_ context.Context, write func() error) error {
		if err := write(); err == nil || errors.Is(err, store.ErrFenced) {
			return err
		}
		return write()
	}
	w := writer{eventlog.New(s, class, twice), t, engine.NewClass(class, s.Settings.Rules)}
	t.Cleanup(w.Close)
	testkit.Check(t, w.Replay(t.Context(), w.state, testkit.Must(w.ReadLast(t.Context()))))
	return w
}

func (w writer) commit(items int) error {
	for _, e := range testkit.Assign(w.state, "", items) {
		w.Add(&e)
	}
	return w.Commit(w.t.Context(), w.state)
}

func TestASuccessorReplaysTheLogAndFencesItsWriter(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	first := recoverWriter(t, d.Found())
	testkit.Check(t, errors.Join(first.commit(5), first.commit(2)))
	second := recoverWriter(t, d.Store())
	if second.Point() != first.Point() || second.state.Packing.Stats().Items != 7 || second.IsBehind(second.state) {
		t.Fatalf("the log ends at %+v, and the successor is at %+v", first.Point(), second.Point())
	}
	testkit.Check(t, errors.Join(first.Check(t.Context()), second.commit(1)))
	for _, err := range []error{first.Check(t.Context()), first.commit(3)} {
		if !errors.Is(err, store.ErrFenced) || d.Stored().Len() != 8 {
			t.Errorf("the stale writer gets %v, and the log has %d events", err, d.Stored().Len())
		}
	}
}

func TestAFenceThatWasMovedStopsNobody(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	w := recoverWriter(t, d.Found())
	testkit.Check(t, w.commit(1))
	events := w.Point().StreamSeq
	testkit.Must(d.JS.PublishMsg(t.Context(), store.EventFrame(d.Bus, class, w.Last().Commit, []byte("[]"))))
	if next := recoverWriter(t, d.Store()); next.Point().StreamSeq != events || next.Last().StreamSeq != events+1 {
		t.Errorf("the events end at %+v, and the log at %+v", next.Point(), next.Last())
	}
	if err := w.commit(1); err != nil || d.Stored().Len() != 2 {
		t.Errorf("the next commit gives %v, and the log has %d events", err, d.Stored().Len())
	}
}

func TestAReplayNamesTheEventsThatAreGone(t *testing.T) {
	t.Parallel()
	s := testkit.New(t).Found()
	w := recoverWriter(t, s)
	testkit.Check(t, errors.Join(w.commit(4), w.commit(1), s.Assignments.Purge(t.Context(), "", 2)))
	log := eventlog.New(s, class, nil)
	defer log.Close()
	err := log.Replay(t.Context(), engine.NewClass(class, s.Settings.Rules), w.Last())
	if want := engine.Missing(1, 4); err == nil || err.Error() != want.Error() {
		t.Errorf("got %v, want %v", err, want)
	}
}
