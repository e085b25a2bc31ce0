package client_test

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nuid"

	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/inspect/status"
	"github.com/fragpack/fragpack/internal/testkit"
)

// liveItems is a table that is built in the plainest way, and minds every step that makes no sense.
type liveItems map[client.Item]bool

func itemOf(e codec.Event) client.Item {
	return client.Item{Cell: e.Cell, ID: e.ID, Class: e.Class.Value, Bin: e.Bin, W: e.W, F: e.F, ExpiresMs: e.ExpiresMs}
}

// after returns the items that some events leave live.
func after(events ...[]codec.Event) liveItems {
	latest := map[client.Item]client.Item{}
	for _, e := range slices.Concat(events...) {
		if key := (client.Item{Cell: e.Cell, ID: e.ID, Class: e.Class.Value}); e.Kind == codec.Released {
			delete(latest, key)
		} else if e.Kind != codec.Rejected {
			latest[key] = itemOf(e)
		}
	}
	live := liveItems{}
	for _, it := range latest {
		live[it] = true
	}
	return live
}

func contents(v *client.View) liveItems {
	live := liveItems{}
	for _, cell := range v.Cells() {
		for _, it := range v.Cell(cell) {
			live[it] = true
		}
	}
	return live
}

func TestTheStateAndTheEventsAfterItMeetExactly(t *testing.T) {
	t.Parallel()
	oneClass := testkit.CellRules(time.Hour)
	oneClass.ClassCount, oneClass.MaxBins = 1, 0
	for name, rules := range map[string]config.Rules{"by fragility": testkit.Rules("4"), "by cell": oneClass} {
		t.Run(name, func(t *testing.T) {
			d, c := start(t, func(w *config.Worker) { w.Rules = rules })
			run := d.Record(1)
			run.Send(400) // enough for a copy of many pages
			var sending sync.WaitGroup
			sending.Go(func() { run.Send(200) })
			var readers []*client.Consumer
			var got []testkit.History
			filters := [][]string{nil, {"north", "cell-0", "cell-1"}, nil, {"cell-30", ""}}
			for _, cells := range filters {
				events := testkit.Must(c.Consume(t.Context(), client.ConsumerOptions{WithState: true, Cells: cells}))
				defer events.Stop()
				first := testkit.Must(events.Next(t.Context()))
				readers, got = append(readers, events), append(got, testkit.History{core.Class(first.Class.Value): {first}})
			}
			sending.Wait()
			run.AwaitAnswers()
			all := d.Stored()
			delete(all, core.Invalid)
			for i, events := range readers {
				checkStateAndEvents(t, d, events, got[i], all, filters[i])
			}
		})
	}
}

// checkStateAndEvents reads up to a marker in each class, and compares what came with the whole log.
func checkStateAndEvents(
	t *testing.T, d *testkit.Deployment, events *client.Consumer, got, all testkit.History, cells []string,
) {
	t.Helper()
	marker := codec.Request{Op: codec.Release, ID: nuid.Next(), Cell: append(slices.Clone(cells), "")[0]}
	mark := func() {
		for class := range all {
			marker.Class = codec.Some(int(class))
			d.Send(string(testkit.Must(marker.MarshalJSON())))
		}
	}
	mark()
	markAgain := sync.OnceFunc(mark) // since a class's state may have been read after its first marker
	ctx, cancel := context.WithTimeout(t.Context(), testkit.Timeout)
	defer cancel()
	for marked := map[int]bool{}; len(marked) < len(all); {
		e := testkit.Must(events.Next(ctx))
		e.Time = time.Time{}
		if e.ID == marker.ID {
			markAgain()
			marked[e.Class.Value] = true
		} else if class := core.Class(e.Class.Value); e.Class.Set &&
			(e.Kind == codec.Live || e.Seq <= uint64(len(all[class]))) {
			got[class] = append(got[class], e)
		}
	}
	wanted := func(log []codec.Event) []codec.Event {
		return slices.DeleteFunc(slices.Clone(log), func(e codec.Event) bool {
			return cells != nil && !slices.Contains(cells, e.Cell)
		})
	}
	for class, log := range all {
		told := got[class]
		live := testkit.History{class: told}.Count(func(e codec.Event) bool { return e.Kind == codec.Live })
		if live == 0 {
			t.Fatalf("class %s has no live item in %v", class, cells)
		}
		cut := min(told[0].Seq, uint64(len(log)))
		if want := after(wanted(log[:cut])); live != len(want) || !maps.Equal(after(told[:live]), want) ||
			!slices.Equal(told[live:], wanted(log[cut:])) {
			t.Errorf("class %s, cells %v: %d live items at event %d, and %d events; want %d and %d",
				class, cells, live, cut, len(told)-live, len(want), len(wanted(log[cut:])))
		}
	}
}

// mirror follows a view by its changes alone.
type mirror struct {
	t     *testing.T
	mu    sync.Mutex
	items liveItems
}

func (m *mirror) change(c client.Change) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if c.Before != nil {
		if !m.items[*c.Before] {
			m.t.Errorf("%+v changes, and was never reported", *c.Before)
		}
		delete(m.items, *c.Before)
	}
	if c.After != nil {
		m.items[*c.After] = true
	}
}

// await waits until the view and the mirror hold exactly the items with some ids.
func (m *mirror) await(v *client.View, want ...string) {
	m.t.Helper()
	testkit.Eventually(m.t, func() error {
		m.mu.Lock()
		defer m.mu.Unlock()
		var ids []string
		for it := range m.items {
			ids = append(ids, it.ID)
		}
		slices.Sort(ids)
		same := slices.Equal(ids, want) && maps.Equal(m.items, contents(v)) && v.Len() == len(want)
		return cmp.Or(v.Err(), testkit.Want(same, "%v, not %v and %v", want, m.items, contents(v)))
	})
}

func TestAViewHealsAfterARewindAndAChangeOfOwner(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	stop := d.Worker()
	c, m := testkit.Must(client.New(d.Connect(), "")), &mirror{t: t, items: liveItems{}}
	defer c.Close()
	d.Send(`[{"id":"a","w":1,"f":4},{"id":"a","w":1,"f":1},{"id":"b","w":1,"f":4}]`)
	d.AwaitEvents(3)
	v := testkit.Must(c.View(t.Context(), client.ViewOptions{OnChange: m.change}))
	if _, live := v.Item("", "b"); !live || len(v.Cell("")) != 3 {
		t.Errorf("at first the view holds %v", contents(v))
	}
	synced := t.TempDir()
	d.RestartBus(func() { testkit.Check(t, os.CopyFS(synced, os.DirFS(d.DataDir))) })
	d.Send(`[{"op":"release","id":"b","f":4},{"id":"lost","w":1,"f":4}]`)
	m.await(v, "a", "a", "lost")

	stop()
	d.RestartBus(func() { testkit.Check(t, errors.Join(os.RemoveAll(d.DataDir), os.CopyFS(d.DataDir, os.DirFS(synced)))) })
	testkit.Eventually(t, func() error {
		return testkit.Want(errors.Is(v.Err(), client.ErrRewound), "a rewind, not %v", v.Err())
	})
	d.Worker()
	d.Send(`{"id":"c","w":1,"f":4}`)
	m.await(v, "a", "a", "b", "c")
	v.Close()
	if !errors.Is(v.Err(), client.ErrClosed) {
		t.Errorf("a closed view gives %v", v.Err())
	}
}

func TestAViewHealsAfterAGap(t *testing.T) {
	d, c := start(t, func(w *config.Worker) { w.Storage.Retention, w.TrimDelay = config.Retention{Age: time.Second}, 0 })
	m, slow := &mirror{t: t, items: liveItems{}}, make(chan struct{})
	v := testkit.Must(c.View(t.Context(), client.ViewOptions{OnChange: func(change client.Change) {
		<-slow
		m.change(change)
	}}))
	defer v.Close()
	// More events than the view's reader holds, so that it misses the last.
	d.Send(`{"id":"early","w":1,"f":4}`)
	send(t, c, slices.Repeat([]codec.Request{{Op: codec.Release, ID: strings.Repeat("x", 250), F: 4}}, 70_000))
	d.Send(`[{"op":"release","id":"early","f":4},{"id":"late","w":1,"f":4}]`)
	d.AwaitStatus(func(r status.Report) error { return testkit.Want(r.Requests == 70_003, "all answered") })
	testkit.Eventually(t, func() error {
		return testkit.Want(testkit.Must(d.Store().Assignments.Info(t.Context(), "")).State.Bytes < 200, "a trimmed log")
	})
	close(slow)
	m.await(v, "late")
}
