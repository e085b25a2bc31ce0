package worker_test

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/frame"
	"github.com/fragpack/fragpack/internal/inspect/status"
	"github.com/fragpack/fragpack/internal/testkit"
)

func byCell(ttl time.Duration) func(*config.Worker) {
	return func(w *config.Worker) { w.Rules = testkit.CellRules(ttl) }
}

func transcript(history testkit.History) (text string) {
	for _, class := range slices.Sorted(maps.Keys(history)) {
		for _, e := range history[class] {
			text += fmt.Sprintf("\n%s %s", class, e.AppendJSON(nil))
		}
	}
	return text
}

func TestTheTranscriptOfACell(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	d.Worker(func(w *config.Worker) {
		w.Rules = config.DefaultRules(config.ByCell)
		w.Rules.MaxBins = 2
	})
	d.Send(`[{"id":"a","cell":"north","w":2,"f":4}, {"id":"b","cell":"north","w":2,"f":4}, {"id":"a","cell":"north","w":2,"f":400}]`,
		`[{"op":"update","id":"b","cell":"north","w":1,"f":4}, {"op":"update","id":"b","cell":"north","w":3,"f":4}]`,
		`[{"id":"c","cell":"north","w":3,"f":4}, {"id":"c","cell":"north","w":3,"f":4,"max_bins":3}, {"id":"d","cell":"north","w":1,"f":400}]`,
		`[{"op":"update","id":"d","cell":"north","w":3,"f":4}, {"op":"update","id":"d","cell":"north","w":5,"f":4}, {"id":"e","w":1,"f":1,"max_bins":"2"}]`,
		`[{"op":"update","id":"x","cell":"north","w":1,"f":4}, {"op":"release","id":"d","cell":"north"}]`,
		`{"op":"release","id":"a","cell":"north","signal_dbm":-200,"min_snr_db":0,"class":99}`)
	const want = `
invalid {"kind":"rejected","seq":1,"id":"d","cell":"north","reason":"infeasible","detail":"weight 5 exceeds fragility 4","arrival":4,"index":1}
invalid {"kind":"rejected","seq":2,"id":"e","reason":"invalid","detail":"max_bins must be a whole number, 0 or more","arrival":4,"index":2}
4 {"kind":"assigned","seq":1,"id":"a","cell":"north","class":4,"bin":0,"w":2,"f":4}
4 {"kind":"assigned","seq":2,"id":"b","cell":"north","class":4,"bin":0,"w":2,"f":4}
4 {"kind":"rejected","seq":3,"id":"a","cell":"north","class":4,"reason":"id_in_use","detail":"a live item has this id, with weight 2 and fragility 4; to change those, send an update","arrival":1,"index":2}
4 {"kind":"updated","seq":4,"id":"b","cell":"north","class":4,"bin":0,"from_bin":0,"w":1,"f":4}
4 {"kind":"updated","seq":5,"id":"b","cell":"north","class":4,"bin":1,"from_bin":0,"w":3,"f":4}
4 {"kind":"rejected","seq":6,"id":"c","cell":"north","class":4,"reason":"blocked","detail":"the item fits none of the cell's bins, and the cell may have only 2","arrival":3,"index":0,"w":3,"f":4}
4 {"kind":"assigned","seq":7,"id":"c","cell":"north","class":4,"bin":2,"w":3,"f":4,"max_bins":3}
4 {"kind":"assigned","seq":8,"id":"d","cell":"north","class":4,"bin":1,"w":1,"f":400}
4 {"kind":"rejected","seq":9,"id":"d","cell":"north","class":4,"reason":"blocked","detail":"the item fits none of the cell's bins, and the cell may have only 2","arrival":4,"index":0,"w":3,"f":4}
4 {"kind":"rejected","seq":10,"id":"x","cell":"north","class":4,"reason":"unknown_id","detail":"no live item of this cell and class has this id","arrival":5,"index":0}
4 {"kind":"released","seq":11,"id":"d","cell":"north","class":4,"bin":1,"w":1,"f":400}
4 {"kind":"released","seq":12,"id":"a","cell":"north","class":4,"bin":0,"w":2,"f":4}`
	if got := transcript(d.AwaitEvents(14)); got != want {
		t.Errorf("got%s\nwant%s", got, want)
	}
	testkit.Check(t, d.Audit().Err())
}

func TestByFragilityABudgetIsIgnoredAndAnUpdateRefused(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	d.Worker()
	d.Send(`[{"id":"a","w":4,"f":4,"max_bins":"any"}, {"id":"b","w":4,"f":4,"max_bins":1}, {"op":"update","id":"a","w":1,"f":4}]`)
	h := d.AwaitEvents(3)
	if len(h[3]) != 2 || h[3][1] != (codec.Event{
		Kind: codec.Assigned, Seq: 2, ID: "b", Class: codec.Some(3), Bin: 1, W: 4, F: 4,
	}) {
		t.Errorf("got%s", transcript(h))
	}
	if e := h[core.Invalid][0]; e.Reason != codec.Invalid || !strings.Contains(e.Detail, "--classify-by cell") {
		t.Errorf("an update gives %+v", e)
	}
}

func TestAnIdleDeploymentExpiresItemsAndThenStoresNothing(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	d.Worker(keep(config.Retention{}), func(w *config.Worker) { w.Rules.TTL = config.Duration(300 * time.Millisecond) })
	arrival := d.Store().Arrivals.Read(t.Context(), "pack.arrivals", bus.Offset{})
	defer arrival.Close()
	d.Send(`{"id":"a","w":1,"f":4}`)
	events := d.AwaitEvents(2)[3]
	deadline := time.Unix(0, testkit.Must(arrival.Next()).Time).UnixMilli() + 300
	expired := codec.Event{Kind: codec.Released, Cause: codec.Expired, Seq: 2, ID: "a", Class: codec.Some(3), W: 1, F: 4}
	if events[0].ExpiresMs != deadline || events[1] != expired {
		t.Errorf("got %+v, with the deadline %d", events, deadline)
	}
	// Needless and stray ticks give no event, and hold up no trimming.
	for _, tick := range []string{"1 3", "1 3 3 77", "nonsense"} {
		testkit.Must(d.JS.Publish(t.Context(), d.TickSubject(), []byte(tick)))
	}
	d.AwaitTrimmed(d.Store().Arrivals, 1)
	d.AwaitTrimmed(d.Store().Classes, 1)
	d.AwaitStatus(func(r status.Report) error {
		return testkit.Want(r.Lag == 0 && r.Requests == 1 && r.Expired == 1 &&
			len(r.Classes) == 1, "one request and one expiry in %+v", r)
	})
}

func TestARenewalCountsThoughNoWorkerRanToSeeIt(t *testing.T) {
	t.Parallel()
	const ttl = time.Minute
	d := testkit.New(t)
	d.Worker(byCell(ttl))()
	// The class's frames say that "kept" was renewed in time, and "gone" was not.
	var b frame.Builder
	b.Reset(core.Position{}, core.EffectiveRules{})
	start, class := time.Now().Add(-time.Hour), core.Class(classes.OfCell("", 8))
	for i, step := range []struct {
		after time.Duration
		id    string
	}{{0, "kept"}, {0, "gone"}, {ttl, "kept"}, {2 * ttl, "kept"}} {
		b.Add(core.Position{Stamp: start.Add(step.after).UnixNano(), Arrival: 1, Index: uint32(i)},
			&codec.Record{Request: codec.Request{ID: step.id, W: 1, F: 4}})
	}
	testkit.Must(d.JS.Publish(t.Context(), d.ClassSubject(class), b.Bytes()))
	d.Worker()
	d.Send(`{"id":"new","w":1,"f":4}`)
	var story []string
	for _, e := range d.AwaitEvents(7)[class] {
		story = append(story, cmp.Or(string(e.Cause), string(e.Kind))+" "+e.ID)
	}
	if got := strings.Join(story,
		", "); got != "assigned kept, assigned gone, duplicate kept, expired gone, duplicate kept, expired kept, "+
		"assigned new" {
		t.Errorf("got %s", got)
	}
}

func TestExpiriesMayOutgrowManyFrames(t *testing.T) {
	t.Parallel()
	const count = 20_000 // more than one message can hold
	d := testkit.New(t)
	d.Worker(func(w *config.Worker) { w.Rules.TTL = config.Duration(time.Second) })
	var payload codec.Encoder
	for i := range count {
		payload.AddRequest(&codec.Request{ID: fmt.Sprint("user-", i), W: 1, F: 4})
	}
	d.Send(string(payload.Bytes()))
	for i, e := range d.AwaitEvents(2 * count)[3][count:] {
		if e.Cause != codec.Expired || e.ID != fmt.Sprint("user-", i) {
			t.Fatalf("expiry %d is %+v", i, e)
		}
	}
	testkit.Check(t, d.Audit().Err())
}
