package worker_test

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/membership"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/inspect/status"
	"github.com/fragpack/fragpack/internal/testkit"
	"github.com/fragpack/fragpack/worker"
)

func TestMain(m *testing.M) {
	testkit.MostlyWaiting()
	goleak.VerifyTestMain(m)
}

func node(name, pinned string) func(*config.Worker) {
	return func(w *config.Worker) { w.Node, w.Classes = name, testkit.Must(classes.ParseSet(pinned)) }
}

func TestTheContractsTranscript(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	d.Worker(func(w *config.Worker) { w.Rules.EventFormat, w.Rules.MaxLiveItems = "json", 2 })
	d.Send(`{"id": "a", "w": 1, "f": 4}`,
		`[{"id": "a", "w": 1, "f": 4, "ref": 9}, {"id": "b", "w": 5, "f": 4}, {"id": "a", "w": 2, "f": 4}]`,
		`[{"id": "a", "cell": "north", "w": 1, "f": 4}, {"id": "c", "w": 1, "f": 4}]`,
		`nonsense`,
		`[{"op": "release", "id": "a", "class": 3}, {"op": "release", "id": "a", "f": 4}]`)
	got := transcript(d.AwaitEvents(9))
	const want = `
invalid {"kind":"rejected","seq":1,"id":"b","reason":"infeasible","detail":"weight 5 exceeds fragility 4","arrival":2,"index":1}
invalid {"kind":"rejected","seq":2,"reason":"malformed","detail":"the JSON is broken at byte 1","arrival":4,"index":0}
3 {"kind":"assigned","seq":1,"id":"a","class":3,"bin":0,"w":1,"f":4}
3 {"kind":"duplicate","seq":2,"id":"a","class":3,"bin":0,"w":1,"f":4,"ref":9}
3 {"kind":"rejected","seq":3,"id":"a","class":3,"reason":"id_in_use","detail":"a live item has this id, with weight 1 and fragility 4","arrival":2,"index":2}
3 {"kind":"assigned","seq":4,"id":"a","cell":"north","class":3,"bin":0,"w":1,"f":4}
3 {"kind":"rejected","seq":5,"id":"c","class":3,"reason":"class_full","detail":"the class holds its limit of 2 live items","arrival":3,"index":1}
3 {"kind":"released","seq":6,"id":"a","class":3,"bin":0,"w":1,"f":4}
3 {"kind":"rejected","seq":7,"id":"a","class":3,"reason":"unknown_id","detail":"no live item of this cell and class has this id","arrival":5,"index":1}`
	if got != want {
		t.Errorf("got%s\nwant%s", got, want)
	}
	if last := testkit.Must(d.Store().Assignments.Last(t.Context(), "pack.assignments.3")); last.Data[0] != '[' {
		t.Errorf("the payload is not a JSON array: %q", last.Data)
	}
}

func TestEveryPolicyRecoversFromTheLogAndFromSnapshots(t *testing.T) {
	t.Parallel()
	for _, policy := range fit.Policies() {
		t.Run(string(policy), func(t *testing.T) {
			t.Parallel()
			d := testkit.New(t)
			stop := d.Worker(func(w *config.Worker) {
				if policy == fit.Spread { // which is only by cell
					w.Rules = testkit.CellRules(0)
				}
				w.Rules.Policy = policy
			})
			run := d.Record(1)
			run.Send(50)
			stop()
			stop = d.Worker()
			run.Send(50)
			for class := range run.Check() {
				snapshot(d, class)
			}
			run.Send(20)
			stop()
			d.Worker()
			run.Send(50)
			run.Check()
		})
	}
}

// snapshot has a class's owner store one more snapshot. It asks once, since a
// second request could come just too late and bring about a snapshot of later events.
func snapshot(d *testkit.Deployment, class core.Class) {
	d.T.Helper()
	before := testkit.Must(d.Store().Snapshots(d.T.Context(), class))
	testkit.Eventually(d.T, func() error {
		_, err := d.Conn.Request(d.OwnerSubject(class, bus.OwnerLookup), []byte("{}"), time.Second)
		return err
	})
	testkit.Check(d.T, d.Conn.Publish(d.OwnerSubject(class, bus.OwnerSnapshot), nil))
	testkit.Eventually(d.T, func() error {
		now, err := d.Store().Snapshots(d.T.Context(), class)
		return errors.Join(err, testkit.Want(!slices.Equal(now, before), "a new snapshot"))
	})
}

func TestTheLastWorkerDrains(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	stop := d.Worker()
	d.Send("[" + strings.Repeat(`{"id":"a","w":1,"f":1},`, 999) + "0]")
	stop()
	if d.Stored().Len() != 1000 {
		t.Errorf("%d of 1000 requests were answered", d.Stored().Len())
	}
}

func TestOnePayloadMayOutgrowManyFrames(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	d.Worker(func(w *config.Worker) { w.Storage.MaxBacklog = 16 << 20 })
	d.Send("[" + strings.Repeat("0,", codec.MaxRecords-1) + "0]")
	for i, e := range d.AwaitEvents(codec.MaxRecords)[core.Invalid] {
		if e.Seq != uint64(i+1) || e.Index != i {
			t.Fatalf("event %d is %+v", i+1, e)
		}
	}
}

func TestMoreClassesThanAServerAllowsConsumersByDefault(t *testing.T) {
	const count = 1010
	d := testkit.New(t)
	d.Worker(func(w *config.Worker) { w.Rules = testkit.Rules("1.05") })
	var payload codec.Encoder
	for class := range count {
		payload.AddRequest(&codec.Request{ID: "a", W: 1, F: math.Pow(1.05, float64(class)+0.5)})
	}
	d.Send(string(payload.Bytes()))
	if len(d.AwaitEvents(count)) != count {
		t.Error("the events are not one to a class")
	}
}

func TestNamespacesNeverTouch(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	other := testkit.At(t, d.URL)
	other.Namespace = "pack_2"
	d.Worker()
	other.Worker(func(w *config.Worker) { w.Rules = testkit.Rules("2") })
	d.Send(`{"id":"a","w":1,"f":4}`)
	other.Send(`{"id":"a","w":1,"f":4}`)
	if mine, theirs := d.AwaitEvents(1), other.AwaitEvents(1); len(mine[3]) != 1 ||
		len(theirs[2]) != 1 || mine.Len()+theirs.Len() != 2 {
		t.Errorf("the namespaces hold %v and %v", mine, theirs)
	}
}

func owners(r status.Report) map[string]int {
	count := map[string]int{}
	for _, c := range r.Classes {
		if c.State == membership.Active {
			count[c.Owner]++
		} else {
			count["nobody"]++
		}
	}
	return count
}

func TestWorkersShareTheClassesAndHandThemOver(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	stopFirst := d.Worker(node("a", ""))
	run := d.Record(2)
	run.Send(50)
	d.Worker(node("b", ""))
	d.AwaitStatus(func(r status.Report) error {
		run.Send(1)
		return testkit.Want(len(owners(r)) == 2 && owners(r)["a"] > 0 && owners(r)["b"] > 0, "two owners, not %v", owners(r))
	})
	run.Send(50)
	stopFirst()
	run.Send(50)
	run.Check()
}

func TestAClassThatNobodyServesWaits(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	d.Worker(node("low", "..3"))
	run := d.Record(3)
	run.Send(50)
	d.AwaitStatus(func(r status.Report) error {
		for _, c := range r.Classes {
			if waits := c.State == status.Unserved && c.Lag > 0; waits != (c.Class > 3) || (!waits && c.Lag > 0) {
				return fmt.Errorf("class is %+v", c)
			}
		}
		return testkit.Want(len(r.Classes) == 7, "7 classes")
	})
	d.Worker(node("high", "2.."), func(w *config.Worker) { w.Partitioner = false })
	run.Check()
}

func TestWorkersThatCannotBeMembersAreRefused(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	d.Worker(node("a", ""))
	for want, change := range map[string]func(*config.Worker){
		"it asks for r 2, but the deployment has r 1.5": func(w *config.Worker) { w.Rules = testkit.Rules("2") },
		"the server is not in a cluster":                func(w *config.Worker) { w.Storage.Replicas = 3 },
	} {
		if _, err := d.TryWorker(worker.Options{}, change); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	twin := config.DefaultWorker()
	twin.Node = "a"
	if err := testkit.Must(worker.New(d.Connect(), "pack", twin, worker.Options{})).Run(t.Context()); !errors.Is(err,
		membership.ErrNameTaken) {
		t.Errorf("a second worker with the same name gets %v", err)
	}
}
