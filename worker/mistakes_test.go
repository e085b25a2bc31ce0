package worker_test

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/membership"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/frame"
	"github.com/fragpack/fragpack/internal/inspect/status"
	"github.com/fragpack/fragpack/internal/testkit"
	"github.com/fragpack/fragpack/internal/testkit/rig"
	"github.com/fragpack/fragpack/worker"
)

// running is a worker whose readiness and log a test can see.
type running struct {
	*worker.Worker
	log rig.Output
}

func watched(d *testkit.Deployment, changes ...func(*config.Worker)) *running {
	settings, r := config.DefaultWorker(), &running{}
	for _, change := range changes {
		change(&settings)
	}
	r.Worker = testkit.Must(worker.New(d.Connect(), d.Namespace, settings,
		worker.Options{Logger: slog.New(slog.NewTextHandler(io.MultiWriter(&r.log, d.T.Output()), nil))}))
	var working sync.WaitGroup
	working.Go(func() { _ = r.Run(d.T.Context()) }) // Ready tells of a failure
	d.T.Cleanup(working.Wait)
	r.await(d, "")
	return r
}

// await waits until the worker is ready, or unready for a reason with the given text.
func (r *running) await(d *testkit.Deployment, reason string) {
	d.T.Helper()
	testkit.Eventually(d.T, func() error {
		err := r.Ready()
		return testkit.Want((err == nil) == (reason == "") &&
			strings.Contains(fmt.Sprint(err), reason), "readiness %q, not %v", reason, err)
	})
}

func (r *running) awaitLog(d *testkit.Deployment, text string) {
	d.T.Helper()
	testkit.Eventually(d.T, func() error {
		return testkit.Want(strings.Contains(r.log.String(), text), "%q in the log", text)
	})
}

func trimAtOnce(w *config.Worker) { w.TrimDelay = 0 }

func purge(d *testkit.Deployment, stream string) {
	testkit.Check(d.T, testkit.Must(d.JS.Stream(d.T.Context(), stream)).Purge(d.T.Context()))
}

func awaitRequestsTrimmed(d *testkit.Deployment) {
	d.AwaitTrimmed(d.Store().Arrivals, 1)
	d.AwaitTrimmed(d.Store().Classes, 1)
}

func TestABackupHelpsAfterTheLogWasPurged(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	w := watched(d, keep(config.Retention{Age: time.Second}))
	for i := range 4 {
		sendItems(d, fmt.Sprint(i), 1)
		d.AwaitStatus(func(r status.Report) error { return testkit.Want(r.LiveItems > i, "an answer") })
	}
	d.AwaitTrimmed(d.Store().Assignments.Stream, 1)
	awaitRequestsTrimmed(d)
	backup := syncNow(d)
	w.await(d, "")
	purge(d, "pack_assignments")
	sendItems(d, "b", 1)
	w.await(d, "the streams disagree")
	if d.Audit().Err() == nil {
		t.Error("the audit finds nothing wrong with a purged log")
	}
	backup.lose(bus.Assignments)
	d.AwaitStatus(func(r status.Report) error {
		return testkit.Want(r.LiveItems == 5 && r.Bins == 2, "five items, not %+v", r)
	})
	testkit.Check(t, d.Audit().Err())
}

func TestAnAcceptedLossKeepsTheSnapshotAndReusesNoSeq(t *testing.T) {
	t.Parallel()
	for _, requestWaits := range []bool{true, false} {
		t.Run(fmt.Sprint(requestWaits), func(t *testing.T) {
			t.Parallel()
			d := testkit.New(t)
			stop := d.Worker(trimAtOnce)
			events := testkit.Must(testkit.Must(client.New(d.Connect(), "")).Consume(t.Context(), client.ConsumerOptions{}))
			defer events.Stop()
			sendItems(d, "a", 4) // they fill bin 0
			d.AwaitEvents(4)
			snapshot(d, 3)
			sendItems(d, "forgotten", 1)
			for range 5 {
				testkit.Must(events.Next(t.Context()))
			}
			awaitRequestsTrimmed(d)
			stop()
			purge(d, "pack_assignments")
			if requestWaits {
				stop = d.Worker()
				sendItems(d, "b", 1)
				d.AwaitStatus(func(r status.Report) error {
					return testkit.Want(r.Unrouted == 0 && r.Classes[0].State == membership.Stopped, "a stopped class")
				})
				stop()
			}
			stop = d.Worker(func(w *config.Worker) { w.AcceptLoss = true })
			_, err := events.Next(t.Context())
			if gap, ok := errors.AsType[*client.GapError](err); !ok || !gap.Lost || gap.From != 5 {
				t.Fatalf("the consumer is told %#v", err)
			}
			if !requestWaits {
				sendItems(d, "b", 1)
			}
			if e := testkit.Must(events.Next(t.Context())); e.ID != "b0" || e.Bin != 1 || e.Seq <= 5 {
				t.Errorf("after the loss comes %+v", e)
			}
			stop()
			d.Worker()
			sendItems(d, "a", 1)
			if e := testkit.Must(events.Next(t.Context())); e.Kind != codec.Duplicate || e.Bin != 0 {
				t.Errorf("after a restart comes %+v", e)
			}
			d.AwaitStatus(func(r status.Report) error {
				return testkit.Want(r.Lag == 0 && r.Requests < 10, "no skipped number counted, not %+v", r)
			})
			if report := d.Audit(); report.Violations != 1 ||
				!strings.Contains(report.Details[0], "a loss was accepted") || report.LiveItems != 5 {
				t.Errorf("the audit gives %+v", report)
			}
		})
	}
}

func TestAClassNeverStartsEmptyBesideItsSnapshot(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	stop := d.Worker()
	sendItems(d, "a", 4)
	d.AwaitEvents(4)
	snapshot(d, 3)
	stop()
	for _, stream := range []string{"pack_assignments", "pack_classes", "pack_arrivals"} {
		testkit.Check(t, d.JS.DeleteStream(t.Context(), stream))
	}
	stop = d.Worker()
	sendItems(d, "b", 1)
	d.AwaitStatus(func(r status.Report) error {
		return testkit.Want(len(r.Classes) == 1 && r.Classes[0].State == membership.Stopped &&
			r.Requests == 0, "a stopped class, not %+v", r.Classes)
	})
	stop()
	d.Worker(func(w *config.Worker) { w.AcceptLoss = true })
	if e := d.AwaitEvents(1)[3][0]; e.ID != "b0" || e.Bin != 1 || e.Seq <= 4 {
		t.Errorf("after the loss comes %+v", e)
	}
}

func TestSnapshotsThatAreRemovedAreTakenAgain(t *testing.T) {
	t.Parallel()
	for name, remove := range map[string]func(d *testkit.Deployment, snapshots jetstream.Stream) error{
		"all, and a busy class is quick": func(d *testkit.Deployment, snapshots jetstream.Stream) error {
			defer snapshot(d, 1)
			return snapshots.Purge(d.T.Context())
		},
		"one class's": func(d *testkit.Deployment, snapshots jetstream.Stream) error {
			return snapshots.Purge(d.T.Context(), jetstream.WithPurgeSubject("pack.snapshot.3"))
		},
		"one chunk": func(d *testkit.Deployment, snapshots jetstream.Stream) error {
			return snapshots.DeleteMsg(d.T.Context(), testkit.Must(d.Store().Snapshots(d.T.Context(), 3))[0].Last)
		},
		"their list": func(d *testkit.Deployment, _ jetstream.Stream) error {
			return testkit.Must(d.Bucket(d.T.Context(), bus.State)).Delete(d.T.Context(), "snapshots.3")
		},
	} {
		for _, stopsAtOnce := range []bool{false, true} {
			t.Run(fmt.Sprint(name, ", stops at once: ", stopsAtOnce), func(t *testing.T) {
				t.Parallel()
				d := testkit.New(t)
				stop := d.Worker()
				d.Send(`[{"id":"idle","w":1,"f":4},{"id":"busy","w":1,"f":2}]`)
				d.AwaitEvents(2)
				snapshot(d, 1)
				snapshot(d, 3)
				testkit.Check(t, remove(d, testkit.Must(d.JS.Stream(t.Context(), "pack_snapshots"))))
				if stopsAtOnce {
					stop()
				}
				testkit.Eventually(t, func() error {
					list := append(testkit.Must(d.Store().Snapshots(t.Context(), 3)), store.Snapshot{})
					return d.Store().ReadSnapshot(t.Context(), 3, list[0], func([]frame.Item) error { return nil })
				})
			})
		}
	}
}

func TestAnIdleClassTriesASnapshotAgain(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	w := watched(d)
	sendItems(d, "a", 1)
	d.AwaitEvents(1)
	edit(d, "pack_snapshots", func(c *jetstream.StreamConfig) { c.MaxMsgSize = 1 })
	testkit.Check(t, d.Conn.Publish(d.OwnerSubject(3, bus.OwnerSnapshot), nil))
	w.awaitLog(d, "could not store a snapshot")
	edit(d, "pack_snapshots", func(c *jetstream.StreamConfig) { c.MaxMsgSize = -1 })
	testkit.Eventually(t, func() error {
		return testkit.Want(len(testkit.Must(d.Store().Snapshots(t.Context(), 3))) == 1, "a snapshot")
	})
}

func TestARemovedStreamIsNamedEverywhere(t *testing.T) {
	t.Parallel()
	for _, stream := range []string{
		"pack_arrivals", "pack_classes", "pack_assignments", "pack_snapshots", "KV_pack_state",
	} {
		t.Run(stream, func(t *testing.T) {
			t.Parallel()
			d := testkit.New(t)
			w := watched(d)
			events := testkit.Must(testkit.Must(client.New(d.Connect(), "")).Consume(t.Context(), client.ConsumerOptions{}))
			defer events.Stop()
			sendItems(d, "a", 1)
			testkit.Must(events.Next(t.Context()))
			testkit.Check(t, d.JS.DeleteStream(t.Context(), stream))
			want := stream + " does not exist"
			w.await(d, want)
			w.awaitLog(d, want)
			if _, err := store.Open(t.Context(), d.Bus); !errors.Is(err, bus.ErrMissing) ||
				!strings.Contains(err.Error(), want) {
				t.Errorf("status gets %v", err)
			}
			if stream != "pack_assignments" {
				return
			}
			if _, err := events.Next(t.Context()); !errors.Is(err, client.ErrUnreadable) ||
				!strings.Contains(err.Error(), want) {
				t.Errorf("a consumer gets %v", err)
			}
		})
	}
}

func TestARemovedMembershipBucketIsCreatedAgain(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	d.Worker()
	testkit.Check(t, d.JS.DeleteStream(t.Context(), "KV_pack_roster"))
	sendItems(d, "a", 1)
	d.AwaitEvents(1)
}

func edit(d *testkit.Deployment, stream string, change func(*jetstream.StreamConfig)) {
	c := testkit.Must(d.JS.Stream(d.T.Context(), stream)).CachedInfo().Config
	change(&c)
	testkit.Must(d.JS.UpdateStream(d.T.Context(), c))
}

func TestAReaderThatIsRefusedStopsItsDutyWithTheCause(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	d.Worker()()
	narrow := testkit.Must(d.JS.Stream(t.Context(), "pack_classes")).CachedInfo().Config
	narrow.MaxConsumers = 1
	testkit.Check(t, d.JS.DeleteStream(t.Context(), narrow.Name))
	testkit.Must(testkit.Must(d.JS.CreateStream(t.Context(), narrow)).CreateConsumer(t.Context(),
		jetstream.ConsumerConfig{Durable: "other"}))
	w := watched(d)
	sendItems(d, "a", 1)
	w.await(d, "maximum consumers")
	testkit.Check(t, d.JS.DeleteConsumer(t.Context(), narrow.Name, "other"))
	d.AwaitEvents(1)
}

func TestLimitsThatDropMessagesAreNoticed(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	w := watched(d)
	d.AwaitStatus(func(r status.Report) error { return testkit.Want(len(r.Hazards) == 0, "no hazard, not %q", r.Hazards) })
	edit(d, "pack_assignments", func(c *jetstream.StreamConfig) { c.MaxAge = time.Hour })
	edit(d, "pack_arrivals", func(c *jetstream.StreamConfig) { c.Discard = jetstream.DiscardOld })
	edit(d, "pack_snapshots", func(c *jetstream.StreamConfig) { c.MaxMsgsPerSubject = 100 })
	d.AwaitStatus(func(r status.Report) error {
		return testkit.Want(len(r.Hazards) == 3, "three hazards, not %q", r.Hazards)
	})
	for _, text := range []string{
		"pack_assignments has max_age 1h", "pack_arrivals has a limit with discard old",
		"pack_snapshots has max_msgs_per_subject",
	} {
		w.awaitLog(d, text)
	}
}

func TestForeignMessagesOnEveryInternalSubjectArePassedOver(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	litter := func() {
		for _, subject := range []string{
			"class.3", "class.999", "assignments.3", "assignments.999", "assignments.x", "checkpoint", "snapshot.3",
		} {
			for _, payload := range []string{"oops", `{"id":"a","w":1,"f":4}`, `{"version":9}`, ""} {
				testkit.Must(d.JS.Publish(t.Context(), "pack."+subject, []byte(payload)))
			}
		}
	}
	stop := d.Worker()
	testkit.Must(d.JS.PublishMsg(t.Context(),
		bus.NewMessage("pack.assignments.3", "Fragpack-Commit", "not a commit", []byte("oops"))))
	traffic, heard := d.Record(4), 0
	events := testkit.Must(testkit.Must(client.New(d.Connect(), "")).Consume(t.Context(),
		client.ConsumerOptions{OnForeign: func(string, uint64) { heard++ }}))
	defer events.Stop()
	for range 2 {
		litter()
		traffic.Send(20)
		traffic.Check()
	}
	for range traffic.Seen() {
		testkit.Must(events.Next(t.Context()))
	}
	stop()
	for range 12 { // more than the first stretch that is searched
		litter()
		for range 20 {
			testkit.Check(t, d.Conn.Publish("pack.assignments.3", nil))
		}
	}
	w := watched(d, keep(config.Retention{Age: time.Second}))
	traffic.Send(20)
	history := traffic.Check()
	w.awaitLog(d, "subject=pack.assignments.3")
	w.awaitLog(d, "subject=pack.checkpoint")
	litter()
	d.AwaitTrimmed(d.Store().Assignments.Stream, uint64(len(history))+1)
	traffic.Send(20)
	traffic.Check()
	if heard != 24 {
		t.Errorf("the consumer heard of %d foreign messages", heard)
	}
}

func TestStorageFlagsApplyAtTheFirstJoinOnly(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	first := watched(d, func(w *config.Worker) { w.Storage.Retention = config.Retention{Age: time.Second} })
	d.Worker(func(w *config.Worker) { w.Storage.Retention = config.Retention{} })()
	d.RestartBus(func() { first.await(d, "connection") })
	first.await(d, "")
	if stored, _, err := d.Store().LoadSettings(t.Context()); err != nil ||
		stored.Storage.Retention != (config.Retention{}) {
		t.Errorf("the retention is %s, %v", stored.Storage.Retention, err)
	}
}

func TestAMemberOfALaterVersionEndsTheWorker(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	w := watched(d)
	testkit.Must(testkit.Must(d.Bucket(t.Context(), bus.Membership)).PutString(t.Context(),
		"member.next", fmt.Sprintf(`{"version":%d,"node":"next"}`, core.Format+1)))
	w.await(d, "the worker has failed")
	if _, err := membership.Load(t.Context(), d.Bus); !errors.Is(err, core.ErrVersion) ||
		!errors.Is(w.Ready(), core.ErrVersion) {
		t.Errorf("status gets %v, and the worker %v", err, w.Ready())
	}
}
