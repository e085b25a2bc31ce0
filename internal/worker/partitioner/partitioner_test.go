package partitioner_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/frame"
	"github.com/fragpack/fragpack/internal/testkit"
	"github.com/fragpack/fragpack/internal/worker/duty"
	"github.com/fragpack/fragpack/internal/worker/metrics"
	"github.com/fragpack/fragpack/internal/worker/partitioner"
	"github.com/fragpack/fragpack/internal/worker/shortcut"
)

// start makes one attempt. The function that it returns waits for the attempt's end.
func start(d *testkit.Deployment) (job *duty.Duty, ended func() error) {
	job = duty.New(duty.Host{Log: testkit.Log(d.T), Metrics: testkit.Must(metrics.New(nil)), Changed: func() {}}, 0)
	job.Allow()
	routing := &partitioner.Job{
		Store: d.Store(), TrimDelay: time.Hour, Shortcuts: new(shortcut.Set),
		Want: func(core.Class) {}, CheckConnection: func() error { return nil },
	}
	result := make(chan error, 1)
	go func() { result <- routing.Attempt(context.Background(), job, nil) }()
	ended = sync.OnceValue(func() error { return <-result })
	d.T.Cleanup(func() {
		job.Stop()
		_ = ended()
	})
	return job, ended
}

func awaitCheckpoint(d *testkit.Deployment, arrival uint64) (c store.Checkpoint) {
	testkit.Eventually(d.T, func() (err error) {
		c, err = d.Store().Checkpoint(d.T.Context())
		return errors.Join(err, testkit.Want(c.Arrival.StreamSeq == arrival, "a checkpoint at arrival %d", arrival))
	})
	return c
}

// routed returns the ids on a class's subject, and checks that its frames form a chain.
func routed(d *testkit.Deployment, class core.Class) (ids []string) {
	var last core.Position
	ctx, frames := d.T.Context(), d.Store().Classes
	end := testkit.Must(frames.Info(ctx, "")).State.LastSeq
	testkit.Check(d.T, frames.Scan(ctx, d.ClassSubject(class), 1, end, func(m bus.Message) error {
		span, decoder := testkit.Must(frame.SpanOf(m.Data)), frame.NewDecoder(m.Data)
		for _, r := range testkit.Must(decoder.Next(make([]frame.Request, 100))) {
			ids = append(ids, fmt.Sprint(r.ID, "@", r.At.Arrival, ".", r.At.Index))
		}
		err := testkit.Want(span.Prev == last, "a frame that follows %s, not %s", last, span.Prev)
		last = span.Last
		return err
	}))
	return ids
}

func TestASuccessorGoesOnFromTheCheckpoint(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	d.Found()
	first, ended := start(d)
	d.Send(`[{"id":"a","w":1,"f":4},{"id":"b","w":1,"f":1},{"id":"c","w":9,"f":4}]`, `{"id":"d","w":1,"f":4}`)
	awaitCheckpoint(d, 2)
	first.Stop()
	testkit.Check(t, ended())
	d.Send(`{"id":"e","w":1,"f":4}`)
	start(d)
	checkpoint := awaitCheckpoint(d, 3)
	for class, want := range map[core.Class][]string{
		3: {"a@1.0", "d@2.0", "e@3.0"}, 0: {"b@1.1"}, core.Invalid: {"c@1.2"},
	} {
		if got := routed(d, class); !slices.Equal(got, want) || checkpoint.Classes[class].Requests != uint64(len(want)) {
			t.Errorf("class %s has %v, and the checkpoint says %+v", class, got, checkpoint.Classes[class])
		}
	}
}

func TestAStalePartitionerIsFenced(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	d.Found()
	_, staleEnded := start(d)
	d.Send(`{"id":"a","w":1,"f":4}`)
	before := awaitCheckpoint(d, 1)
	start(d)
	testkit.Eventually(t, func() error {
		return testkit.Want(awaitCheckpoint(d, 1).Writer != before.Writer, "the successor's checkpoint")
	})
	d.Send(`{"id":"b","w":1,"f":4}`)
	if err := staleEnded(); !errors.Is(err, store.ErrFenced) {
		t.Errorf("the stale one ends with %v", err)
	}
}

func TestArrivalsThatAreGoneUnroutedStopIt(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	s := d.Found()
	d.Send(`{"id":"a","w":1,"f":4}`, `{"id":"b","w":1,"f":4}`)
	testkit.Check(t, s.Arrivals.Purge(t.Context(), "", 2))
	_, ended := start(d)
	if err := ended(); !errors.Is(err, duty.ErrDisagreement) || !strings.Contains(err.Error(), "arrivals 1 to 1") {
		t.Errorf("it ends with %v", err)
	}
}

func TestTheArrivalAfterAFullRoundStartsTheNext(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	job := &partitioner.Job{Store: d.Found(), Shortcuts: new(shortcut.Set), Want: func(core.Class) {}}
	arrivals := job.Store.Arrivals.Read(t.Context(), "", bus.Offset{})
	defer arrivals.Close()
	routing, gathered := new(duty.Duty), make(chan error)
	go func() { gathered <- job.GatherUntilFull(t.Context(), routing, arrivals) }()
	const request, count = `{"id":"a","w":1,"f":4}`, 8
	for range count {
		d.Send(request + strings.Repeat(" ", partitioner.RoundBytes/count))
	}
	testkit.Eventually(t, func() error { return testkit.Want(routing.Requests.Load() == count, "a full round") })
	d.Send(request)
	testkit.Check(t, <-gathered)
	testkit.Eventually(t, func() error { return testkit.Want(arrivals.Waiting() == 1, "the last arrival") })
	if len(arrivals.Ready()) == 0 {
		t.Error("the last arrival waits until another comes")
	}
}
