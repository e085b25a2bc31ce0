package worker_test

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/micro"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/testkit"
)

// call asks with headers given as key and value, and returns the reply and its error code.
func call(d *testkit.Deployment, payload string, headers ...string) (reply *nats.Msg, code string) {
	d.T.Helper()
	m := &nats.Msg{Subject: "pack.ask", Header: nats.Header{}, Data: []byte(payload)}
	for pair := range slices.Chunk(headers, 2) {
		m.Header.Set(pair[0], pair[1])
	}
	reply, err := d.Conn.RequestMsg(m, testkit.Timeout)
	testkit.Check(d.T, err)
	return reply, reply.Header.Get(micro.ErrorCodeHeader)
}

func arrivals(d *testkit.Deployment) uint64 {
	return testkit.Must(d.Store().Arrivals.Info(d.T.Context(), "")).State.LastSeq
}

func TestAReplyHasEachRecordsEventInOrder(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	d.Worker()
	deep := strings.Repeat("[", 20_000) + strings.Repeat("]", 20_000)
	for _, c := range []struct{ payload, want string }{
		{`{"id":"a","w":1,"f":4}`, "json: assigned a"},
		{`[{"id":"b","w":1,"f":9,"ref":7}, {"id":"c","w":5,"f":4,"ref":7}, {"id":"a","w":1,"f":4,"ref":18446744073709551615}]`,
			"json: assigned b ref 7, infeasible c ref 7 at 1, duplicate a ref 18446744073709551615"},
		{"\ufeff[3, {\"id\":\"d\",\"w\":1,\"f\":1},\n{\"id\":\"e\",\"w\":\"1\",\"ref\":2}, " +
			"{\"id\":\"\xff\",\"w\":1,\"f\":1}, " + deep + `, {"id":"f","w":1,"f":1}]`,
			"json: malformed at 0, assigned d, invalid e ref 2 at 2, invalid at 3, too_large at 4, assigned f"},
		{"\x92\x20\x84\xa2id\xa1g\xa1w\x01\xa1f\x04\xa3ref\x05", "msgpack: malformed at 0, assigned g ref 5"},
		{"\x83\xa2id\xa1h\xa1w\x01\xa1f\x04", "msgpack: assigned h"},
		{`{"id":"i","w":-1,"f":4}`, "json: invalid i at 0"},
		{`[{"id":"j"`, "json: malformed at 0"},
		{``, "json: malformed at 0"},
		{`[]`, "json:"},
	} {
		reply, code := call(d, c.payload)
		var story []string
		for _, e := range testkit.Must(codec.DecodeEvents(nil, reply.Data)) {
			line := strings.TrimSpace(cmp.Or(string(e.Reason), string(e.Kind)) + " " + e.ID)
			if e.Ref != 0 {
				line += fmt.Sprint(" ref ", e.Ref)
			}
			if e.Kind == codec.Rejected {
				line += fmt.Sprint(" at ", e.Index)
			}
			story = append(story, line)
		}
		if got := strings.TrimSpace(fmt.Sprint(codec.FormatOf(reply.Data),
			": ", strings.Join(story, ", "))); got != c.want || code != "" {
			t.Errorf("%.80q gives %q and the code %q, want %q", c.payload, got, code, c.want)
		}
	}
	if stored := d.Stored().Len(); stored != 16 {
		t.Errorf("the log has %d events for 16 requests", stored)
	}
}

func TestCallersShareMessagesAndKeepTheirOrder(t *testing.T) {
	t.Parallel()
	const calls = 2000
	d := testkit.New(t)
	d.Worker()
	replies := testkit.Must(d.Conn.SubscribeSync("_INBOX.mine.*"))
	for i := range calls {
		testkit.Check(t,
			d.Conn.PublishRequest("pack.ask", fmt.Sprint("_INBOX.mine.", i+1), []byte(`{"id":"same","w":1,"f":4}`)))
	}
	for range calls {
		reply := testkit.Must(replies.NextMsg(testkit.Timeout))
		if events := testkit.Must(codec.DecodeEvents(nil, reply.Data)); len(events) != 1 ||
			reply.Subject != fmt.Sprint("_INBOX.mine.", events[0].Seq) {
			t.Fatalf("%s gets %s", reply.Subject, reply.Data)
		}
	}
	if arrivals(d) >= calls {
		t.Errorf("%d calls took %d messages", calls, arrivals(d))
	}

	var stats micro.Stats
	testkit.Check(t,
		json.Unmarshal(testkit.Must(d.Conn.Request("$SRV.STATS.fragpack", nil, testkit.Timeout)).Data, &stats))
	if e := stats.Endpoints[0]; e.Subject != "pack.ask" || e.NumRequests != calls ||
		!strings.Contains(string(e.Data), `"answered":2000`) {
		t.Errorf("the service's statistics are %+v, with %s", e, e.Data)
	}
}

func TestACallThatIsTriedAgainIsStoredOnce(t *testing.T) {
	t.Parallel()
	const payload = `[{"id":"a","w":1,"f":4},{"id":"b","w":1,"f":1},"faulty"]`
	d := testkit.New(t)
	stop := d.Worker(node("a", "3"), neverTrim)
	waiting, code := call(d, payload, "Nats-Msg-Id", "mine")
	receipt := waiting.Header.Get("Fragpack-Receipt")
	if code != "504" || receipt == "" || !strings.Contains(waiting.Header.Get(micro.ErrorHeader), "it is stored") {
		t.Fatalf("while class 0 is unserved, the reply is %v", waiting.Header)
	}
	d.Worker(node("b", ""), neverTrim)
	stop()
	first, _ := call(d, payload, "Nats-Msg-Id", "mine")
	d.Send(`{"id":"later","w":1,"f":4}`)
	d.AwaitEvents(4)
	again, _ := call(d, payload, "Nats-Msg-Id", "mine")
	byReceipt, _ := call(d, payload, "Nats-Msg-Id", "mine", "Fragpack-Receipt", receipt)
	if !strings.Contains(string(first.Data), `"assigned","seq":1,"id":"b"`) || !bytes.Equal(first.Data, again.Data) ||
		!bytes.Equal(first.Data, byReceipt.Data) || arrivals(d) != 2 {
		t.Errorf("after %d arrivals, the replies are\n%s\n%s\n%s", arrivals(d), first.Data, again.Data, byReceipt.Data)
	}
	if other, _ := call(d, `{"id":"c","w":1,"f":4}`, "Nats-Msg-Id",
		"mine"); !strings.Contains(string(other.Data), `"id":"c"`) {
		t.Errorf("another payload with the same id gets %s", other.Data)
	}
}

func TestACallIsToldWhenRetentionHasPassedItsAnswer(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	d.Worker(keep(config.Retention{Age: time.Second}))
	call(d, `{"id":"a","w":1,"f":4}`, "Nats-Msg-Id", "mine")
	call(d, `{"id":"b","w":1,"f":4}`)
	testkit.Eventually(t, func() error { return testkit.Want(d.Stored().Len() == 0, "a trimmed log") })
	if _, code := call(d, `{"id":"a","w":1,"f":4}`, "Nats-Msg-Id", "mine"); code != "410" || arrivals(d) != 2 {
		t.Errorf("the code is %q, after %d arrivals", code, arrivals(d))
	}
}

func TestRefusedCallsAreToldWhyAndNotStored(t *testing.T) {
	t.Parallel()
	const one = `{"id":"a","w":1,"f":4}`
	d := testkit.New(t)
	d.Worker(node("w", "999"), func(w *config.Worker) { w.Partitioner = false })
	expect := func(want, payload string, headers ...string) {
		t.Helper()
		before := arrivals(d)
		if reply, code := call(d, payload, headers...); code != want || arrivals(d) != before {
			t.Errorf("want the code %s and no arrival, got %v and %d", want, reply.Header, arrivals(d)-before)
		}
	}
	expect("413", "["+strings.Repeat(one+",", 3000)+one+"]")
	expect("413", one+strings.Repeat(" ", 600<<10))
	expect("400", one, "Nats-Msg-Id", "mine", "Fragpack-Receipt", "made up")
	expect("400", one, "Fragpack-Receipt", "1")
	expect("400", one, "Fragpack-Timeout", "1s")
	expect("400", one, "Fragpack-Age", "-1")

	stream := testkit.Must(d.JS.Stream(t.Context(), "pack_arrivals")).CachedInfo().Config
	stream.MaxBytes = 1
	testkit.Must(d.JS.UpdateStream(t.Context(), stream))
	expect("507", one)
}

func TestTooManyWaitingCallsAreRefused(t *testing.T) {
	t.Parallel()
	if build, ok := debug.ReadBuildInfo(); ok &&
		slices.Contains(build.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		t.Skip("under the race detector, calls can time out faster than the worker takes them in")
	}
	d := testkit.New(t)
	d.Worker(node("w", "999"), func(w *config.Worker) { w.Partitioner = false })
	// No call is answered here, so they pile up.
	replies := testkit.Must(d.Conn.SubscribeSync(nats.NewInbox()))
	large := []byte("[" + strings.Repeat("{},", 2000) + "{}]") // quick to read, with a large reply
	testkit.Eventually(t, func() error {
		const calls = 300
		for range calls {
			testkit.Check(t, d.Conn.PublishRequest("pack.ask", replies.Subject, large))
		}
		for range calls {
			if testkit.Must(replies.NextMsg(testkit.Timeout)).Header.Get(micro.ErrorCodeHeader) == "429" {
				return nil
			}
		}
		return errors.New("no call got the code 429")
	})
}

func TestNoReplyGoesToASubjectOfTheDeployment(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	d.Worker()
	call(d, `{"id":"a","w":1,"f":4}`)
	addresses := []string{
		"pack.arrivals", "pack.assignments.3", "pack.class.3", "pack.checkpoint", "pack.snapshot.3", "pack.ask",
		"other.arrivals", "$KV.pack_state.settings", "hub.API.STREAM.PURGE.x",
	}
	// One connection keeps its messages in order, so the last replies come after any others.
	conn, heard := d.Connect(), make(chan *nats.Msg, 1000)
	testkit.Must(conn.ChanSubscribe(">", heard))
	for _, address := range append(addresses, "_INBOX.last") {
		testkit.Check(t, conn.PublishRequest("pack.ask", address, []byte(`{"id":"asked","w":1,"f":4}`)))
		testkit.Check(t, conn.PublishRequest("pack.owner.3.lookup", address, []byte(`{"id":"a"}`)))
	}
	for last := 0; last < 2; {
		switch m := <-heard; {
		case m.Subject == "_INBOX.last":
			last++
		case slices.Contains(addresses, m.Subject) && m.Reply == "": // a worker's own writes all want an ack
			t.Errorf("%s was written to %s", m.Data, m.Subject)
		}
	}
	if stored := d.Stored().Len(); stored != 2 {
		t.Errorf("%d requests were stored, want 2", stored)
	}
}

func TestACallIsToldWhenTheBusHasLostItsArrival(t *testing.T) {
	t.Parallel()
	const payload = `{"id":"a","w":1,"f":4}`
	d := testkit.New(t)
	d.Worker(neverTrim)()
	cut := syncNow(d)
	stop := d.Worker(node("a", "0"), neverTrim)
	waiting, _ := call(d, payload, "Nats-Msg-Id", "mine")
	stop()
	cut.lose(bus.Arrivals, bus.Classes)
	d.Worker(neverTrim)
	call(d, `{"id":"takes its sequence","w":1,"f":4}`)
	testkit.Eventually(t, func() error {
		reply, code := call(d, payload, "Nats-Msg-Id", "mine", "Fragpack-Receipt", waiting.Header.Get("Fragpack-Receipt"))
		return testkit.Want(code == "410", "the code 410, not %v", reply.Header)
	})
}

func TestCallsThatWantNoReplyAreStoredThoughNothingIsAnswered(t *testing.T) {
	t.Parallel()
	const calls = 10_000
	d := testkit.New(t)
	stop := d.Worker(node("w", "999"), func(w *config.Worker) { w.Partitioner = false })
	for range calls {
		testkit.Check(t, d.Conn.Publish("pack.ask", []byte(`{"id":"a","w":1,"f":4}`)))
	}
	call(d, `[]`) // which comes after them
	stop()
	d.Worker()
	d.AwaitEvents(calls)
}
