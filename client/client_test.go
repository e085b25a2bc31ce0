package client_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/inspect/status"
	"github.com/fragpack/fragpack/internal/testkit"
)

func TestMain(m *testing.M) {
	testkit.MostlyWaiting()
	m.Run()
}

func start(t *testing.T, changes ...func(*config.Worker)) (*testkit.Deployment, *client.Client) {
	t.Parallel()
	d := testkit.New(t)
	d.Worker(changes...)
	c := testkit.Must(client.New(d.Connect(), ""))
	t.Cleanup(c.Close)
	return d, c
}

func items(from, to int) (requests []codec.Request) {
	for i := from; i < to; i++ {
		requests = append(requests, codec.Request{ID: fmt.Sprint(i), W: 1, F: 4})
	}
	return requests
}

func send(t *testing.T, c *client.Client, requests []codec.Request) {
	t.Helper()
	p := c.NewProducer(client.ProducerOptions{})
	testkit.Check(t, errors.Join(p.Send(t.Context(), requests...), p.Close(t.Context())))
}

func expect(t *testing.T, events *client.Consumer, from, to int) {
	t.Helper()
	for i := from; i < to; i++ {
		if e, err := events.Next(t.Context()); err != nil || e.ID != fmt.Sprint(i) || e.Kind != codec.Assigned {
			t.Fatalf("got %+v, %v; want item %d assigned", e, err, i)
		}
	}
}

func TestEachCallGetsItsOwnEvent(t *testing.T) {
	_, c := start(t)
	seqs := make([]uint64, 20)
	var calls sync.WaitGroup
	for i := range seqs {
		calls.Go(func() {
			e, err := c.Assign(t.Context(), codec.Request{ID: "same", W: 1, F: 4})
			seqs[i] = e.Seq
			if err != nil || (e.Kind == codec.Assigned) != (e.Seq == 1) {
				t.Errorf("got %+v, %v", e, err)
			}
		})
	}
	calls.Wait()
	distinct := map[uint64]bool{}
	for _, seq := range seqs {
		distinct[seq] = true
	}
	if len(distinct) != len(seqs) {
		t.Errorf("calls shared events: %v", seqs)
	}
}

func TestARetryAfterTheReleaseIsANewArrival(t *testing.T) {
	_, c := start(t)
	item := codec.Request{ID: "a", SignalDBm: codec.Some(-95.0), MinSNRDB: codec.Some(-14.0)}
	var story []string
	for _, call := range []func(context.Context, codec.Request) (codec.Event, error){
		c.Assign, c.Assign, c.Release, c.Release, c.Assign,
	} {
		e, err := call(t.Context(), item)
		story = append(story, string(e.Kind))
		if err != nil {
			rejected, _ := errors.AsType[*client.RejectedError](err)
			story = append(story, string(rejected.Reason))
		}
	}
	if got := strings.Join(story, " "); got != "assigned duplicate released rejected unknown_id assigned" {
		t.Errorf("got %s", got)
	}
}

func TestWithoutADeployment(t *testing.T) {
	t.Parallel()
	c := testkit.Must(client.New(testkit.New(t).Conn, "pack"))
	if _, err := c.Assign(t.Context(), items(0, 1)[0]); !errors.Is(err, client.ErrNoDeployment) {
		t.Errorf("got %v", err)
	}
	c.Close()
	if _, err := c.Assign(t.Context(), items(0, 1)[0]); !errors.Is(err, client.ErrClosed) {
		t.Errorf("after Close, got %v", err)
	}
}

func TestABatchWithAnOversizedRequestIsRefusedWhole(t *testing.T) {
	_, c := start(t)
	events := testkit.Must(c.Consume(t.Context(), client.ConsumerOptions{}))
	p := c.NewProducer(client.ProducerOptions{})
	batch := items(7, 10)
	batch[1].ID = strings.Repeat("x", 1<<20)
	if refusal, ok := errors.AsType[*client.RejectedError](p.Send(t.Context(), batch...)); !ok ||
		refusal.Reason != codec.TooLarge {
		t.Errorf("got %v", refusal)
	}
	testkit.Check(t, errors.Join(p.Send(t.Context(), items(0, 1)...), p.Close(t.Context())))
	expect(t, events, 0, 1)
}

func TestAProducerKeepsItsOrderThroughAFullStream(t *testing.T) {
	d, c := start(t)
	arrivals := testkit.Must(d.JS.Stream(t.Context(), "pack_arrivals")).CachedInfo().Config
	arrivals.MaxBytes = 20_000
	testkit.Must(d.JS.UpdateStream(t.Context(), arrivals))
	events := testkit.Must(c.Consume(t.Context(), client.ConsumerOptions{}))
	refusals := 0
	p := c.NewProducer(client.ProducerOptions{MaxBatch: 100, OnRetry: func(error) { refusals++ }})
	testkit.Check(t, errors.Join(p.Send(t.Context(), items(0, 1500)...), p.Close(t.Context())))
	expect(t, events, 0, 1500)
	if refusals == 0 {
		t.Error("the stream was never full")
	}
	if err := errors.Join(events.Close(t.Context()),
		p.Send(t.Context(), items(0, 1)...)); !errors.Is(err, client.ErrClosed) {
		t.Errorf("a closed producer gives %v", err)
	}
}

func TestADurableConsumerResumesInsideAFrame(t *testing.T) {
	d, c := start(t)
	durable := client.ConsumerOptions{Durable: "table"}
	send(t, c, items(100, 101))
	d.AwaitEvents(1)
	events := testkit.Must(c.Consume(t.Context(), durable))
	send(t, c, items(0, 10))
	expect(t, events, 0, 4)
	testkit.Check(t, events.Close(t.Context()))

	events = testkit.Must(c.Consume(t.Context(), durable))
	expect(t, events, 4, 10)
	d.RestartBus(func() {})
	send(t, c, items(10, 12))
	expect(t, events, 10, 12)

	other := testkit.Must(c.Consume(t.Context(), durable))
	if err := events.Close(t.Context()); !errors.Is(err, client.ErrTakenOver) {
		t.Errorf("a second consumer of the name goes unnoticed: %v", err)
	}
	testkit.Check(t, other.Close(t.Context()))
}

func TestAConsumerTakesOnlyItsClasses(t *testing.T) {
	d, c := start(t)
	d.Send(`[{"id":"x","w":1,"f":1},{"id":"y"}]`)
	d.AwaitEvents(2)
	send(t, c, items(0, 2))
	events := testkit.Must(c.Consume(t.Context(),
		client.ConsumerOptions{FromStart: true, Classes: testkit.Must(classes.ParseSet("2.."))}))
	expect(t, events, 0, 2)
	testkit.Check(t, events.Close(t.Context()))
}

func TestAConsumerIsToldWhenRetentionHasPassedIt(t *testing.T) {
	d, c := start(t, func(w *config.Worker) { w.Storage.Retention = config.Retention{Age: time.Second} })
	durable := client.ConsumerOptions{Durable: "slow"}
	testkit.Check(t, testkit.Must(c.Consume(t.Context(), durable)).Close(t.Context()))
	for i := range 3 {
		testkit.Must(c.Assign(t.Context(), items(i, i+1)[0]))
	}
	d.AwaitTrimmed(d.Store().Assignments.Stream, 1)
	events := testkit.Must(c.Consume(t.Context(), durable))
	_, err := events.Next(t.Context())
	if gap, ok := errors.AsType[*client.GapError](err); !ok ||
		*gap != (client.GapError{Class: codec.Some(3), From: 1, To: 3}) || !errors.Is(err, client.ErrGap) {
		t.Fatalf("got %v", err)
	}
	send(t, c, items(3, 4))
	expect(t, events, 3, 4)
	testkit.Check(t, events.Close(t.Context()))
}

func TestAConsumerIsToldWhenTheBusLosesWhatItRead(t *testing.T) {
	d, c := start(t)
	synced := t.TempDir()
	d.RestartBus(func() { testkit.Check(t, os.CopyFS(synced, os.DirFS(d.DataDir))) })
	send(t, c, items(100, 101)) // which waits for the connection
	d.AwaitEvents(1)
	events := testkit.Must(c.Consume(t.Context(), client.ConsumerOptions{Durable: "lost-too"}))
	send(t, c, items(0, 2))
	expect(t, events, 0, 2)
	d.RestartBus(func() { testkit.Check(t, errors.Join(os.RemoveAll(d.DataDir), os.CopyFS(d.DataDir, os.DirFS(synced)))) })
	send(t, c, items(2, 4))
	d.AwaitStatus(func(r status.Report) error { return testkit.Want(r.Requests == 2, "two answers") })
	if _, err := events.Next(t.Context()); !errors.Is(err, client.ErrRewound) {
		t.Fatalf("got %v", err)
	}
	expect(t, events, 2, 4)
	testkit.Check(t, events.Close(t.Context()))
}

func TestTheClientDoesNotLinkTheServer(t *testing.T) {
	t.Parallel()
	deps := string(testkit.Must(exec.CommandContext(t.Context(), "go", "list", "-deps", ".").Output()))
	if !strings.Contains(deps, "nats-io/nats.go") || strings.Contains(deps, "nats-server") ||
		strings.Contains(deps, "prometheus") {
		t.Errorf("the client depends on:\n%s", deps)
	}
}

func TestAnUpdateMovesAnItemOnlyIfItMust(t *testing.T) {
	_, c := start(t, func(w *config.Worker) { w.Rules = testkit.CellRules(time.Hour) })
	for _, item := range items(0, 2) {
		testkit.Must(c.Assign(t.Context(), item))
	}
	stayed := testkit.Must(c.Update(t.Context(), codec.Request{ID: "1", W: 3, F: 4}))
	_, err := c.Update(t.Context(), codec.Request{ID: "1", W: 4, F: 4, MaxBins: codec.Some(1)})
	moved := testkit.Must(c.Update(t.Context(), codec.Request{ID: "1", W: 4, F: 4}))
	released := testkit.Must(c.Release(t.Context(), codec.Request{ID: "1"}))
	if !errors.Is(err, client.ErrBlocked) || !errors.Is(err, client.ErrRejected) ||
		errors.Is(err, &client.RejectedError{Reason: codec.UnknownID}) {
		t.Errorf("over the budget, got %v", err)
	}
	if stayed.Kind != codec.Updated || stayed.Bin != 0 || stayed.ExpiresMs == 0 ||
		moved.Bin != 1 || moved.FromBin != 0 || released.Bin != 1 {
		t.Errorf("got %+v, %+v and %+v", stayed, moved, released)
	}
}

func TestACallReceivesOnlyItsOwnAnswer(t *testing.T) {
	d, other := start(t)
	conn := d.Connect()
	c := testkit.Must(client.New(conn, ""))
	defer c.Close()
	testkit.Must(c.Assign(t.Context(), items(0, 1)[0]))
	send(t, other, items(1, 1000))
	testkit.Must(c.Release(t.Context(), items(0, 1)[0]))
	if got := conn.Stats(); got.InBytes > 150*got.InMsgs || got.InMsgs > got.OutMsgs { // a late answer brings a hedge
		t.Errorf("two calls received %d messages of %d bytes", got.InMsgs, got.InBytes)
	}
}

// A call that waited for another's lock would end only after that one.
func TestACallEndsWithItsContextWhileOthersWaitForTheBus(t *testing.T) {
	t.Parallel()
	for _, offered := range []bool{true, false} {
		d := testkit.New(t)
		d.Worker(func(w *config.Worker) { w.Ask = offered })
		conn := testkit.Must(nats.Connect(d.URL, nats.MaxReconnects(-1), nats.ReconnectWait(10*time.Millisecond)))
		c, patient := testkit.Must(client.New(conn, "")), make(chan error)
		d.RestartBus(func() {
			testkit.Eventually(t, func() error { return testkit.Want(conn.IsReconnecting(), "a lost connection") })
			go func() {
				_, err := c.Assign(t.Context(), items(0, 1)[0])
				patient <- err
			}()
			testkit.Eventually(t, func() error { return testkit.Want(client.HasWaitingCall(c), "the first call to wait") })
			ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
			defer cancel()
			if _, err := c.Assign(ctx, items(1, 2)[0]); !errors.Is(err, context.DeadlineExceeded) {
				t.Errorf("got %v", err)
			}
			if held, _ := conn.Buffered(); held > 0 {
				t.Errorf("the connection holds %d bytes, which it would send after their caller has given up", held)
			}
		})
		testkit.Check(t, <-patient)
		c.Close()
		conn.Close()
	}
}

func TestACallSaysThatItsRequestIsStored(t *testing.T) {
	d, c := start(t, func(w *config.Worker) { w.Classes = testkit.Must(classes.ParseSet("999")) })
	ctx, cancel := context.WithCancel(t.Context())
	answer := make(chan error)
	go func() {
		_, err := c.Assign(ctx, items(0, 1)[0])
		answer <- err
	}()
	d.AwaitStatus(func(r status.Report) error { return testkit.Want(r.Lag == 1, "a request that waits") })
	cancel()
	if err := <-answer; !errors.Is(err, client.ErrUnanswered) || !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestStopLeavesAnEventThatFailedForNextTime(t *testing.T) {
	_, c := start(t)
	durable := client.ConsumerOptions{Durable: "billing"}
	events := testkit.Must(c.Consume(t.Context(), durable))
	send(t, c, items(0, 3))
	expect(t, events, 0, 1)
	testkit.Check(t, events.Commit(t.Context()))
	expect(t, events, 1, 2)
	events.Stop()
	testkit.Check(t, events.Close(t.Context()))
	events = testkit.Must(c.Consume(t.Context(), durable))
	defer events.Stop()
	expect(t, events, 1, 3)
}

func TestAKeptEventDoesNotKeepItsFrame(t *testing.T) {
	d, c := start(t, func(w *config.Worker) { w.Rules = testkit.CellRules(100 * time.Millisecond) })
	events := testkit.Must(c.Consume(t.Context(), client.ConsumerOptions{}))
	defer events.Stop()
	d.Send(`[{"id":"a","cell":"n","w":1,"f":4},{"id":"a","cell":"n","w":1,"f":4},{"id":"a","cell":"n","w":2,"f":4}]`)
	for range 4 {
		e := testkit.Must(events.Next(t.Context()))
		for _, text := range []string{string(e.Kind), string(e.Reason), string(e.Cause), e.ID, e.Cell, e.Detail} {
			if client.SharesMemory(events, text) {
				t.Errorf("%q of %+v is part of its frame", text, e)
			}
		}
	}
}

func TestACallThatMayBeStoredIsNotSentAgainTooLate(t *testing.T) {
	t.Parallel()
	for _, cut := range []string{"window", "connection"} {
		d := testkit.New(t)
		mute, conn := testkit.Must(d.Conn.SubscribeSync("pack.ask")), d.Connect()
		testkit.Check(t, d.Conn.Flush())
		c, answer := testkit.Must(client.New(conn, "")), make(chan error)
		client.SetResendWindow(c, time.Second)
		go func() {
			_, err := c.Assign(t.Context(), items(0, 1)[0])
			answer <- err
		}()
		for len(testkit.Must(mute.NextMsg(testkit.Timeout)).Data) == 0 {
			continue // that one only tried the permission to ask
		}
		if cut == "connection" {
			conn.Close()
		}
		if err := <-answer; !errors.Is(err, client.ErrUnanswered) {
			t.Errorf("after the end of the %s: %v", cut, err)
		}
	}
}

// A replica that is behind gives a starting consumer just such an old revision.
func TestAnOldRevisionIsNoTakeover(t *testing.T) {
	_, c := start(t)
	first := testkit.Must(c.Consume(t.Context(), client.ConsumerOptions{Durable: "mine"}))
	defer first.Stop()
	testkit.Check(t, client.TakeOver(t.Context(), c, "mine", func() { testkit.Check(t, first.Commit(t.Context())) }))
	if err := first.Commit(t.Context()); !errors.Is(err, client.ErrTakenOver) {
		t.Errorf("the first consumer gets %v", err)
	}
}

func TestAConsumerOfSomeClassesOrCellsDownloadsNoOthers(t *testing.T) {
	d, c := start(t, func(w *config.Worker) { w.Rules = testkit.CellRules(0) })
	inCell := func(cell string, from, to int) []codec.Request {
		requests := items(from, to)
		for i := range requests {
			requests[i].Cell = cell
		}
		return requests
	}
	classOf := func(cell string) int { return classes.OfCell(cell, 8) }
	send(t, c, inCell("north", 0, 1))
	d.AwaitEvents(1)
	send(t, c, inCell("busy", 0, 5000))
	d.AwaitEvents(5001)
	send(t, c, inCell("south", 1, 2))
	d.AwaitEvents(5002)
	d.Send(`{"id":"faulty","cell":"north"}`)
	for _, options := range []client.ConsumerOptions{
		{Classes: testkit.Must(classes.ParseSet(fmt.Sprint(classOf("north"), ",", classOf("south"), ",99..")))},
		{Cells: []string{"north", "south"}},
	} {
		conn := d.Connect()
		options.FromStart = true
		events := testkit.Must(testkit.Must(client.New(conn, "")).Consume(t.Context(), options))
		expect(t, events, 0, 2)
		if len(options.Cells) > 0 && testkit.Must(events.Next(t.Context())).ID != "faulty" {
			t.Error("the cell's rejection does not come")
		}
		events.Stop()
		if got := conn.Stats().InBytes; got > 20_000 {
			t.Errorf("%+v downloads %d bytes", options, got)
		}
	}
}

func TestADurableConsumerMayNameMoreCellsLater(t *testing.T) {
	_, c := start(t, func(w *config.Worker) { w.Rules = testkit.CellRules(0) })
	for i, cells := range [][]string{{"north"}, {"north", "south"}} {
		events := testkit.Must(c.Consume(t.Context(), client.ConsumerOptions{Durable: "d", Cells: cells}))
		for _, cell := range []string{"south", "north"} {
			testkit.Must(c.Assign(t.Context(), codec.Request{ID: fmt.Sprint(i), Cell: cell, W: 1, F: 4}))
		}
		for range cells {
			expect(t, events, i, i+1)
		}
		testkit.Check(t, events.Close(t.Context()))
	}
}
