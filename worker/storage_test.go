package worker_test

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/membership"
	"github.com/fragpack/fragpack/internal/inspect/status"
	"github.com/fragpack/fragpack/internal/testkit"
	"github.com/fragpack/fragpack/worker"
)

func keep(retention config.Retention) func(*config.Worker) {
	return func(w *config.Worker) { w.Storage.Retention, w.TrimDelay = retention, 0 }
}

func neverTrim(w *config.Worker) { w.TrimDelay = time.Hour }

func TestEverythingIsTrimmedButTheFences(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	stop := d.Worker(keep(config.Retention{Age: time.Second}))
	run := d.Record(1)
	run.Send(50)
	run.Check()
	run.Send(50)
	history := run.Check()
	d.AwaitTrimmed(d.Store().Arrivals, 1)
	d.AwaitTrimmed(d.Store().Classes, 1)
	d.AwaitTrimmed(d.Store().Assignments.Stream, uint64(len(history)))
	for class, events := range history {
		if last := testkit.Must(d.Store().Assignments.LastCommit(t.Context(), class)); last.Seq != uint64(len(events)) {
			t.Errorf("the fence of class %s is %+v after %d events", class, last, len(events))
		}
	}
	stop()
	d.Worker()
	run.Send(100)
	run.Check()
}

func TestRetentionBySize(t *testing.T) {
	t.Parallel()
	const limit = 200 << 10
	d := testkit.New(t)
	d.Worker(keep(config.Retention{Size: limit}))
	run := d.Record(2)
	for range 20 {
		run.Send(25)
		run.Check()
	}
	testkit.Eventually(t, func() error {
		kept := testkit.Must(d.Store().Assignments.Info(t.Context(), "")).State.Bytes
		return testkit.Want(limit/2 < kept && kept <= limit, "about %d bytes of events, not %d", limit, kept)
	})
	run.Check()
}

func TestAnUnservedClassPinsOnlyItself(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	stop := d.Worker()
	run := d.Record(3)
	run.Send(30)
	history := run.Check()
	stop()
	d.Worker(node("w", "..5"), keep(config.Retention{Age: time.Second}))
	run.Send(30)
	testkit.Eventually(t, func() error {
		frames := testkit.Must(d.Store().Classes.Info(t.Context(), "pack.class.*")).State.Subjects
		events := d.Stored()
		return testkit.Want(len(frames) == 1 && events.Len() == len(history[6]),
			"only class 6 kept, not frames %v and %d events", frames, events.Len())
	})
	d.Worker()
	run.Check()
}

// powerCut keeps copies of streams, to put back as if their later writes had never reached the disk.
type powerCut struct {
	d      *testkit.Deployment
	copies string
}

func streamDir(root string, name bus.Name) string {
	return filepath.Join(root, "jetstream", "$G", "streams", "pack_"+string(name))
}

func syncNow(d *testkit.Deployment) powerCut {
	p := powerCut{d, d.T.TempDir()}
	d.RestartBus(func() { testkit.Check(d.T, os.CopyFS(p.copies, os.DirFS(d.DataDir))) })
	return p
}

func (p powerCut) lose(names ...bus.Name) {
	p.d.RestartBus(func() {
		for _, name := range names {
			testkit.Check(p.d.T, os.RemoveAll(streamDir(p.d.DataDir, name)))
			testkit.Check(p.d.T, os.CopyFS(streamDir(p.d.DataDir, name), os.DirFS(streamDir(p.copies, name))))
		}
	})
}

func sendItems(d *testkit.Deployment, batch string, n int) {
	for i := range n {
		d.Send(fmt.Sprintf(`{"id":"%s%d","w":1,"f":4}`, batch, i))
	}
}

// ids returns the ids of class 3's events, if all are assignments.
func ids(d *testkit.Deployment) (all []string) {
	for _, e := range d.Stored()[3] {
		all = append(all, e.ID)
		if e.Kind != codec.Assigned {
			d.T.Fatalf("event %+v", e)
		}
	}
	return all
}

func disagreements(registry *prometheus.Registry) float64 {
	for _, family := range testkit.Must(registry.Gather()) {
		if family.GetName() == "fragpack_stream_disagreements_total" {
			return family.GetMetric()[0].GetCounter().GetValue()
		}
	}
	return -1
}

func TestAPowerCutCostsOnlyWhatNoStreamKept(t *testing.T) {
	t.Parallel()
	const all, survivors = "a0 a1 b0 b1 b2 c0 c1 c2 c3", "a0 a1 c0 c1 c2 c3"
	for _, c := range []struct {
		lost     []bus.Name
		want     string
		reported bool
	}{
		{[]bus.Name{bus.Arrivals}, all, true},
		{[]bus.Name{bus.Classes}, all, false},
		{[]bus.Name{bus.Assignments}, all, false},
		{[]bus.Name{bus.Snapshots}, all, false},
		{[]bus.Name{bus.Arrivals, bus.Classes}, all, true},
		{[]bus.Name{bus.Arrivals, bus.Assignments}, all, true},
		{[]bus.Name{bus.Classes, bus.Assignments}, all, false},
		{[]bus.Name{bus.Arrivals, bus.Classes, bus.Assignments}, survivors, false},
	} {
		t.Run(fmt.Sprint(c.lost), func(t *testing.T) {
			t.Parallel()
			d := testkit.New(t)
			stop := d.Worker(neverTrim)
			sendItems(d, "a", 2)
			stop()
			cut := syncNow(d)
			stop = d.Worker(neverTrim)
			sendItems(d, "b", 3)
			d.AwaitEvents(5)
			snapshot(d, 3)
			stop()
			cut.lose(c.lost...)
			sendItems(d, "c", 4) // these take the sequences of the lost arrivals, and one more
			registry := prometheus.NewRegistry()
			testkit.Must(d.TryWorker(worker.Options{Metrics: registry}, neverTrim))
			d.AwaitEvents(len(strings.Fields(c.want)))
			if got := ids(d); !slices.Equal(got, strings.Fields(c.want)) || (disagreements(registry) > 0) != c.reported {
				t.Errorf("answered %v with %g disagreements reported", got, disagreements(registry))
			}
			testkit.Check(t, d.Audit().Err())
		})
	}
}

func TestANewRequestDoesNotOvertakeFramesThatOutlivedAPowerCut(t *testing.T) {
	t.Parallel()
	const answered = 3000 // their frames keep the packer reading for a while
	d := testkit.New(t)
	runApart := func(batch string, items, events int) {
		stopPartitioner := d.Worker(node("partitioner", "100.."), neverTrim)
		stopPacker := d.Worker(node("packer", "..99"), neverTrim, func(w *config.Worker) { w.Partitioner = false })
		sendItems(d, batch, items)
		d.AwaitEvents(events)
		stopPacker()
		stopPartitioner()
	}
	runApart("a", answered, answered)
	cut := syncNow(d)
	runApart("b", 1, answered+1)
	// All that is left of b0 is its frame, with no checkpoint after it.
	frames := testkit.Must(d.JS.Stream(t.Context(), "pack_classes"))
	kept := testkit.Must(frames.GetLastMsgForSubject(t.Context(), "pack.class.3")).Sequence
	for streamSeq := kept + 1; streamSeq <= frames.CachedInfo().State.LastSeq; streamSeq++ {
		testkit.Check(t, frames.DeleteMsg(t.Context(), streamSeq))
	}
	cut.lose(bus.Arrivals, bus.Assignments, bus.Snapshots)

	pulls := testkit.Must(d.Conn.SubscribeSync("$JS.API.CONSUMER.MSG.NEXT.pack_classes.>"))
	d.Worker(neverTrim)
	testkit.Must(pulls.NextMsg(testkit.Timeout))
	sendItems(d, "c", 1)
	testkit.Eventually(t, func() error { return testkit.Want(slices.Contains(ids(d), "c0"), "an answer to c0") })
	if got := ids(d)[answered:]; !slices.Equal(got, []string{"b0", "c0"}) {
		t.Errorf("answered %v", got)
	}
}

func TestAClassMayLoseAllItsEventsAndKeepASnapshot(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	d.Worker(neverTrim)()
	cut := syncNow(d)
	stop := d.Worker(neverTrim)
	sendItems(d, "a", 2)
	d.AwaitEvents(2)
	snapshot(d, 3)
	stop()
	cut.lose(bus.Assignments)
	d.Worker(neverTrim)
	d.AwaitEvents(2)
	if !slices.Equal(ids(d), []string{"a0", "a1"}) {
		t.Errorf("answered %v", ids(d))
	}
}

func TestEventsOutliveRetentionUntilTheirSnapshotsAreOnDisk(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	d.Worker(keep(config.Retention{Age: time.Millisecond}), neverTrim)
	for i := range 4 {
		sendItems(d, fmt.Sprint(i), 1)
		d.AwaitEvents(i + 1)
		snapshot(d, 3)
	}
	if kept := testkit.Must(d.Store().Snapshots(t.Context(), 3)); len(ids(d)) != 4 || kept[len(kept)-1].Seq != 1 {
		t.Errorf("the log holds %v, and the snapshots are %+v", ids(d), kept)
	}
}

func TestAWorkerThatOutlivesThePowerCutNoticesToo(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	d.Worker(neverTrim)
	sendItems(d, "a", 1)
	d.AwaitEvents(1)
	cut := syncNow(d)
	sendItems(d, "b", 2)
	d.AwaitStatus(func(r status.Report) error { return testkit.Want(r.Requests == 3 && r.Unrouted == 0, "all routed") })
	cut.lose(bus.Arrivals, bus.Assignments)
	sendItems(d, "c", 1)
	d.AwaitEvents(4)
	if !slices.Equal(ids(d), []string{"a0", "b0", "b1", "c0"}) {
		t.Errorf("answered %v", ids(d))
	}
}

func TestRequestsThatAreGoneStopTheirDutyUntilTheLossIsAccepted(t *testing.T) {
	t.Parallel()
	for lost, want := range map[bus.Name]string{bus.Assignments: "a0 c0", bus.Classes: "a0 b0 B0 c0"} {
		t.Run(string(lost), func(t *testing.T) {
			t.Parallel()
			d := testkit.New(t)
			stop := d.Worker(trimAtOnce)
			sendItems(d, "a", 1)
			stop()
			cut := syncNow(d)
			stop = d.Worker(trimAtOnce)
			sendItems(d, "b", 1)
			sendItems(d, "B", 1) // the last arrival is never trimmed
			d.AwaitEvents(3)
			d.AwaitTrimmed(d.Store().Arrivals, 1)
			d.AwaitTrimmed(d.Store().Classes, 1)
			stop()
			cut.lose(lost)

			stop = d.Worker()
			d.AwaitStatus(func(r status.Report) error {
				stopped := slices.ContainsFunc([]status.Duty{r.Partitioner, r.Classes[0].Duty}, func(duty status.Duty) bool {
					return duty.State == membership.Stopped && strings.Contains(duty.Problem, "the streams disagree")
				})
				return testkit.Want(stopped, "a stopped duty in %+v", r)
			})
			stop()
			d.Worker(func(w *config.Worker) { w.AcceptLoss = true })
			sendItems(d, "c", 1)
			d.AwaitEvents(len(strings.Fields(want)))
			if !slices.Equal(ids(d), strings.Fields(want)) {
				t.Errorf("answered %v, want %s", ids(d), want)
			}
		})
	}
}

func TestAClassWithNoSoundSnapshotAndNoLogStops(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	stop := d.Worker(keep(config.Retention{Age: time.Second}))
	for i := range 3 {
		sendItems(d, fmt.Sprint(i), 1)
		d.AwaitStatus(func(r status.Report) error { return testkit.Want(r.LiveItems > i, "an answer") })
	}
	d.AwaitTrimmed(d.Store().Assignments.Stream, 1)
	stop()
	testkit.Check(t, testkit.Must(d.JS.Stream(t.Context(), "pack_snapshots")).Purge(t.Context()))
	d.Worker()
	d.Send(`[{"id":"waits","w":1,"f":4},{"id":"other class","w":1,"f":1}]`)
	d.AwaitStatus(func(r status.Report) error {
		ok := len(r.Classes) == 2 && r.Classes[0].LiveItems == 1 && r.Classes[1].Lag == 1 && r.Classes[1].Requests == 3 &&
			strings.Contains(r.Classes[1].Problem, "class 3 cannot be recovered")
		return testkit.Want(ok, "class 3 stopped and class 0 served, not %+v", r.Classes)
	})
	if d.Audit().Err() == nil {
		t.Error("the audit finds nothing wrong")
	}
}

// A 2.11 server answers such a purge by emptying the stream, with any message that arrives meanwhile.
func TestNoWholeStreamIsPurgedPastItsLastMessage(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	purges := testkit.Must(d.Conn.SubscribeSync("$JS.API.STREAM.PURGE.pack_arrivals"))
	d.Worker(trimAtOnce)
	sendItems(d, "first", 1)
	for stored := uint64(2); stored <= 3; stored++ {
		sendItems(d, fmt.Sprint(stored), 1)
		var request jetstream.StreamPurgeRequest
		for request.Sequence < stored {
			testkit.Check(t, json.Unmarshal(testkit.Must(purges.NextMsg(testkit.Timeout)).Data, &request))
		}
		if request.Sequence > stored {
			t.Fatalf("after %d arrivals comes %+v", stored, request)
		}
	}
}
