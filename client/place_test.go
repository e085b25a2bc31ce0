package client_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/inspect/status"
	"github.com/fragpack/fragpack/internal/testkit"
)

func consume(t *testing.T, c *client.Client, options client.ConsumerOptions) *client.Consumer {
	t.Helper()
	events, err := c.Consume(t.Context(), options)
	testkit.Check(t, err)
	t.Cleanup(events.Stop)
	return events
}

// assign gives each id a frame of its own, in the class of a fragility.
func assign(t *testing.T, c *client.Client, f float64, ids ...string) {
	for _, id := range ids {
		testkit.Must(c.Assign(t.Context(), codec.Request{ID: id, W: 1, F: f}))
	}
}

// moment returns a time that is after every event so far, and not after any later one.
func moment(t *testing.T) time.Time {
	at := time.Now().Truncate(time.Millisecond).Add(time.Millisecond)
	testkit.Eventually(t, func() error { return testkit.Want(time.Now().After(at), "the next millisecond") })
	return at
}

// sofar describes all that a consumer yields up to now, and closes it.
func sofar(t *testing.T, c *client.Client, options client.ConsumerOptions) string {
	t.Helper()
	if options.Until.IsZero() {
		options.Until = moment(t)
	}
	events, got := consume(t, c, options), []string{}
	for e, err := range events.All(t.Context()) {
		switch gap, isGap := errors.AsType[*client.GapError](err); {
		case isGap:
			got = append(got, fmt.Sprintf("gap:%d-%d", gap.From, gap.To))
		case errors.Is(err, client.ErrRewound):
			got = append(got, "rewound")
		case err != nil:
			t.Fatal(err)
		case e.Kind == codec.Live:
			got = append(got, "live:"+e.ID)
		default:
			got = append(got, e.ID)
		}
	}
	testkit.Check(t, events.Close(t.Context()))
	return fmt.Sprint(got)
}

func want(t *testing.T, got, wanted string) {
	t.Helper()
	if got != wanted {
		t.Errorf("got %s, want %s", got, wanted)
	}
}

func set(text string) classes.Set { return testkit.Must(classes.ParseSet(text)) }

func TestADurableConsumerThatNamesMoreClassesMissesNothing(t *testing.T) {
	_, c := start(t)
	assign(t, c, 2, "b1", "b2")
	assign(t, c, 1.5, "a1")
	for name, first := range map[string]bool{"old": true, "new": false, "later": false} {
		sofar(t, c, client.ConsumerOptions{Durable: name, Classes: set("1"), FromStart: first})
	}
	assign(t, c, 2.5, "c1")
	assign(t, c, 2, "b3")
	assign(t, c, 1.5, "a2")
	want(t, sofar(t, c, client.ConsumerOptions{Durable: "later", Classes: set("1")}), "[b3 a2]")
	want(t, sofar(t, c, client.ConsumerOptions{Durable: "later", Classes: set("1..2")}), "[c1]")
	want(t, sofar(t, c, client.ConsumerOptions{Durable: "old", Classes: set("1..2")}), "[c1 b3 a2]")
	assign(t, c, 4, "d1", "d2")
	sofar(t, c, client.ConsumerOptions{Durable: "late", Classes: set("1")})
	assign(t, c, 4, "d3")
	assign(t, c, 2, "b4")
	want(t, sofar(t, c, client.ConsumerOptions{Durable: "late", Classes: set("1")}), "[b4]")
	want(t, sofar(t, c, client.ConsumerOptions{Durable: "late", Classes: set("1,3"), FromStart: true}), "[d1 d2 d3]")
	want(t, sofar(t, c, client.ConsumerOptions{Durable: "late", Classes: set("1,3"), FromStart: true}), "[]")
}

func TestADurableConsumerIsToldWhatMoreIdsCannotBringBack(t *testing.T) {
	_, c := start(t)
	assign(t, c, 4, "a", "b")
	options := client.ConsumerOptions{Durable: "d", FromStart: true, IDs: []string{"a"}}
	want(t, sofar(t, c, options), "[a]")
	options.IDs = nil
	consume(t, c, options).Stop() // it has not heard yet
	want(t, sofar(t, c, options), "[gap:1-2]")
	want(t, sofar(t, c, options), "[]")
}

func TestAConsumerGoesOnFromAnyPositions(t *testing.T) {
	d, c := start(t)
	for seed := range 30 {
		d.Send(string(testkit.NewTraffic(uint64(seed), d.Store().Settings.Rules).Payload(10)))
		assign(t, c, 4, fmt.Sprint("wait-", seed))
	}
	d.AwaitStatus(func(r status.Report) error { return testkit.Want(r.Lag+r.Unrouted == 0, "every answer") })
	until, log := moment(t), d.Stored()
	for _, withTimes := range []bool{true, false} {
		got, options := testkit.History{}, client.ConsumerOptions{FromStart: true, Until: until}
		for size := 1; ; size++ {
			events := consume(t, c, options)
			batch, err := events.NextBatch(t.Context(), size, 0)
			if errors.Is(err, io.EOF) {
				break
			}
			testkit.Check(t, err)
			for _, e := range batch {
				got.Add(e)
			}
			options.After = events.Positions()
			for i := range options.After {
				if !withTimes {
					options.After[i].Time = time.Time{}
				}
			}
			events.Stop()
		}
		testkit.Check(t, got.Differs(log))
	}
}

func TestPositionsShowThatTheirSeqsWereUsedAgain(t *testing.T) {
	d, c := start(t)
	assign(t, c, 4, "kept")
	synced := t.TempDir()
	d.RestartBus(func() { testkit.Check(t, os.CopyFS(synced, os.DirFS(d.DataDir))) })
	assign(t, c, 4, "lost")
	events := consume(t, c, client.ConsumerOptions{})
	d.RestartBus(func() { testkit.Check(t, errors.Join(os.RemoveAll(d.DataDir), os.CopyFS(d.DataDir, os.DirFS(synced)))) })
	assign(t, c, 4, "x", "y")
	want(t, sofar(t, c, client.ConsumerOptions{After: events.Positions()}), "[rewound x y]")
}

func TestEveryEventHasATimeThatSinceAndUntilGoBy(t *testing.T) {
	_, c := start(t, func(w *config.Worker) { w.Rules.TTL = config.Duration(time.Second) })
	began := moment(t)
	assign(t, c, 4, "a")
	since := moment(t)
	assign(t, c, 2, "b")
	assign(t, c, 4, "c")
	until := moment(t)
	events := consume(t, c, client.ConsumerOptions{FromStart: true})
	for range 6 { // three of them expiries
		if e := testkit.Must(events.Next(t.Context())); e.Time.Before(began) || e.Time.After(time.Now()) {
			t.Errorf("the time of %s is wrong", e.AppendJSON(nil))
		}
	}
	want(t, sofar(t, c, client.ConsumerOptions{Since: since, Until: until, IDs: []string{"b", "c"}})[:4], "[b c")
	want(t, sofar(t, c, client.ConsumerOptions{Since: began, Until: since}), "[a]")
	want(t, sofar(t, c, client.ConsumerOptions{Since: moment(t)}), "[]")
}

func TestABatchIsBoundedAndLeavesAGapForTheNextCall(t *testing.T) {
	d, c := start(t)
	assign(t, c, 2, "a", "b", "c")
	assign(t, c, 4, "gone", "d")
	testkit.Check(t, d.Store().Assignments.Purge(t.Context(), d.EventSubject(3), 5))
	events := consume(t, c, client.ConsumerOptions{After: []client.Position{{}}})
	seqs := func() (all []uint64) {
		for _, p := range events.Positions() {
			all = append(all, p.Seq)
		}
		return all
	}
	for _, wanted := range []int{2, 1} {
		if batch, err := events.NextBatch(t.Context(), 2, time.Hour); len(batch) != wanted || err != nil {
			t.Fatalf("got %v, %v; want %d events", batch, err, wanted)
		}
	}
	want(t, fmt.Sprint(seqs()), "[0 3]")
	if _, err := events.NextBatch(t.Context(), 2, time.Hour); !errors.Is(err, client.ErrGap) {
		t.Fatalf("got %v", err)
	}
	want(t, fmt.Sprint(seqs()), "[0 3 1]")
	want(t, testkit.Must(events.NextBatch(t.Context(), 2, time.Millisecond))[0].ID, "d")
}

func TestADurableConsumerBeginsWithTheLiveItemsOnce(t *testing.T) {
	_, c := start(t)
	assign(t, c, 4, "a", "b")
	options := client.ConsumerOptions{Durable: "table", WithState: true}
	events := consume(t, c, options)
	first := testkit.Must(events.Next(t.Context()))
	if first.Kind != codec.Live || first.Time.IsZero() || events.Positions() != nil {
		t.Errorf("got %+v, at %v", first, events.Positions())
	}
	testkit.Check(t, events.Close(t.Context()))
	testkit.Must(c.Release(t.Context(), codec.Request{ID: first.ID, W: 1, F: 4}))
	other := slices.DeleteFunc([]string{"a", "b"}, func(id string) bool { return id == first.ID })[0]
	want(t, sofar(t, c, options), "[gap:1-3 live:"+other+"]")
	assign(t, c, 4, "c")
	want(t, sofar(t, c, options), "[c]")
}

func TestALateCommitStoresTheEarlierPlace(t *testing.T) {
	_, c := start(t)
	send(t, c, items(0, 3))
	options := client.ConsumerOptions{Durable: "d", FromStart: true, ManualCommit: true}
	events := consume(t, c, options)
	expect(t, events, 0, 1)
	commit := events.CommitLater()
	expect(t, events, 1, 3)
	testkit.Check(t, commit(context.Background()))
	want(t, sofar(t, c, options), "[1 2]")
}
