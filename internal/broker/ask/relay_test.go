package ask_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/ask"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/testkit"
)

// desk is a deployment with no worker. The test answers its arrivals by hand.
type desk struct {
	*testkit.Deployment
	arrivals *bus.Reader
	seq      uint64
}

func newDesk(t *testing.T) *desk {
	t.Parallel()
	d := &desk{Deployment: testkit.New(t)}
	d.arrivals = d.Found().Arrivals.Read(t.Context(), "", bus.Offset{})
	t.Cleanup(d.arrivals.Close)
	return d
}

func (d *desk) relay() *ask.Relay {
	r := ask.NewRelay(d.Bus, d, nil)
	d.T.Cleanup(r.Close)
	return r
}

// A desk has no backlog, and may answer any arrival yet.
func (*desk) CaughtUp(context.Context, []codec.Record) bool { return true }
func (*desk) Passed(context.Context) (uint64, bool)         { return 0, true }
func (*desk) Classifiers() []*codec.Classifier              { return nil }

func (d *desk) nextArrival() []codec.Record {
	return codec.DecodeRequests(nil, testkit.Must(d.arrivals.Next()).Data)
}

func (d *desk) assign(id string, ref uint64) {
	d.seq++
	var events codec.Encoder
	events.AddEvent(&codec.Event{Kind: codec.Assigned, Seq: d.seq, ID: id, Ref: ref, Class: codec.Some(3), W: 1, F: 4})
	frame := store.EventFrame(d.Bus, 3, core.Commit{Seq: d.seq, Writer: "test"}, events.Bytes())
	testkit.Must(d.JS.PublishMsg(d.T.Context(), frame))
}

// await returns the id, the seq and the ref of each of a call's events.
func (d *desk) await(c *ask.Try) (story string) {
	ctx, cancel := context.WithTimeout(d.T.Context(), testkit.Timeout)
	defer cancel()
	events, _, err := c.Wait(ctx)
	testkit.Check(d.T, err)
	for _, e := range events {
		story += fmt.Sprintf("[%s %d %d]", e.ID, e.Seq, e.Ref)
	}
	return story
}

func (d *desk) stored() uint64 {
	return testkit.Must(d.Store().Arrivals.Info(d.T.Context(), "")).State.LastSeq
}

const one = `{"id":"a","w":1,"f":4}`

func TestACallGetsItsOwnEventsInItsOwnOrderWithItsOwnRefs(t *testing.T) {
	d := newDesk(t)
	call := testkit.Must(d.relay().Start(ask.Request{Payload: []byte(`[{"id":"a","ref":7},{"id":"b"}]`)}))
	records := d.nextArrival()
	d.assign("another's", records[0].Ref)
	d.assign("a", 7)
	d.assign("b", records[1].Ref)
	d.assign("a", records[0].Ref)
	if got := d.await(call); got != "[a 4 7][b 3 0]" {
		t.Errorf("got %s", got)
	}
}

func TestAnyRelayFindsTheAnswerOfAnEarlierTry(t *testing.T) {
	d := newDesk(t)
	request := ask.Request{Payload: []byte(one), ID: "mine"}
	first := testkit.Must(d.relay().Start(request))
	d.assign("a", d.nextArrival()[0].Ref)
	want := d.await(first)
	d.assign("later", 1)
	if got := d.await(testkit.Must(d.relay().Start(request))); got != want || d.stored() != 1 {
		t.Errorf("after %d arrivals the second try gets %s, and the first %s", d.stored(), got, want)
	}
}

func TestACallWithAReceiptIsNeverWritten(t *testing.T) {
	d := newDesk(t)
	request := ask.Request{Payload: []byte(one), ID: "mine", Receipt: ask.Receipt{Arrival: 9}}
	d.assign("a", request.FirstRef())
	if got := d.await(testkit.Must(d.relay().Start(request))); got != "[a 1 0]" || d.stored() != 0 {
		t.Errorf("after %d arrivals it gets %s", d.stored(), got)
	}
}

func TestACallThatGivesUpMakesRoomForAnother(t *testing.T) {
	d := newDesk(t)
	relay := d.relay()
	var last *ask.Try
	calls := 0
	for ; ; calls++ {
		try, err := relay.Start(ask.Request{Payload: []byte(one)})
		if errors.Is(err, ask.ErrOverloaded) {
			break
		}
		last = testkit.Must(try, err)
	}
	for seen := 0; seen < calls; {
		seen += len(d.nextArrival())
	}
	over, cancel := context.WithCancel(t.Context())
	cancel()
	if _, _, err := last.Wait(over); !errors.Is(err, ask.ErrUnanswered) {
		t.Errorf("a call that gives up gets %v", err)
	}
	testkit.Must(relay.Start(ask.Request{Payload: []byte(one)}))
}

func TestARetryThatIsPartlyInTheLogIsNotWrittenAgain(t *testing.T) {
	d := newDesk(t)
	request := ask.Request{Payload: []byte(`[` + one + `,{"w":"faulty"}]`), ID: "mine"}
	request.FirstTry = time.Now().Add(-time.Minute) // before the connection, so the bus may have restarted
	d.assign("a", request.FirstRef())
	ctx, cancel := context.WithTimeout(t.Context(), testkit.Timeout)
	defer cancel()
	_, _, err := testkit.Must(d.relay().Start(request)).Wait(ctx)
	if records := d.nextArrival(); !errors.Is(err, ask.ErrGone) || len(records) > 0 {
		t.Errorf("it gets %v, and %+v is written", err, records)
	}
}

func TestAHedgeThatMeetsItsFirstTryCostsTheBusNothing(t *testing.T) {
	d := newDesk(t)
	relay, request := d.relay(), ask.Request{Payload: []byte(one), ID: "mine"}
	writes := testkit.Must(d.Conn.SubscribeSync(d.Subject("arrivals")))
	first := testkit.Must(relay.Start(request))
	ref := d.nextArrival()[0].Ref
	hedge := testkit.Must(relay.Start(request))
	testkit.Must(relay.Start(ask.Request{Payload: []byte(`{"id":"next"}`)}))
	testkit.Must(writes.NextMsg(testkit.Timeout))
	if second := testkit.Must(writes.NextMsg(testkit.Timeout)); !strings.Contains(string(second.Data), "next") {
		t.Errorf("the hedge was written as %q", second.Data)
	}
	d.assign("a", ref)
	if got := d.await(first) + d.await(hedge); got != "[a 1 0][a 1 0]" {
		t.Errorf("the two tries get %s", got)
	}
}

func TestAHedgeWaitsForItsAnswerThoughTheLogIsTrimmed(t *testing.T) {
	d := newDesk(t)
	request := ask.Request{Payload: []byte(one), ID: "mine"}
	testkit.Must(d.relay().Start(request))
	ref := d.nextArrival()[0].Ref
	d.assign("trimmed", 1)
	d.assign("kept", 2)
	testkit.Check(t, d.Store().Assignments.Purge(t.Context(), "", 2))
	ended := testkit.Must(d.Conn.SubscribeSync("$JS.API.CONSUMER.DELETE.pack_assignments.*"))
	hedge := testkit.Must(d.relay().Start(request))
	testkit.Must(ended.NextMsg(testkit.Timeout)) // the search is over
	d.assign("a", ref)
	if got := d.await(hedge); got != "[a 3 0]" {
		t.Errorf("got %s", got)
	}
}
