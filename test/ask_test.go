//go:build unix

package test

import (
	"bytes"
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/inspect/status"
	"github.com/fragpack/fragpack/internal/testkit"
)

// assignThrough starts a call, does something at a moment during it, and checks
// that the call gets the one and only event of its request.
func assignThrough(t *testing.T, d *testkit.Deployment, moment <-chan struct{}, fault func()) {
	t.Helper()
	c := testkit.Must(client.New(d.Connect(), ""))
	defer c.Close()
	var e codec.Event
	answer := make(chan error)
	go func() {
		var err error
		e, err = c.Assign(t.Context(), codec.Request{ID: "the one", W: 1, F: 4})
		answer <- err
	}()
	<-moment
	stored := d.AwaitEvents(1)
	select {
	case err := <-answer:
		t.Fatalf("the call ended before the fault, with %v", err)
	default:
	}
	fault()
	testkit.Check(t, <-answer)
	arrivals := testkit.Must(d.Store().Arrivals.Info(t.Context(), "")).State.LastSeq
	if e != stored[3][0] || e.Kind != codec.Assigned || arrivals != 1 {
		t.Errorf("the call gets %+v after %d arrivals, and the log has %+v", e, arrivals, stored)
	}
}

func TestFaultTheAskedWorkerDiesBetweenTheCommitAndTheReply(t *testing.T) {
	t.Parallel()
	for _, successor := range []string{"--ask=true", "--ask=false"} { // without one, the client finds the answer itself
		t.Run(successor, func(t *testing.T) {
			t.Parallel()
			d := testkit.New(t)
			proxy := startProxy(t, d.URL)
			startWorker(t, "--nats-url", d.URL, "--ask=false")
			asked := startWorker(t, "--nats-url", proxy.url, "--classes=999", "--partitioner=false")
			assignThrough(t, d, proxy.freezeAt("assigned"), func() {
				asked.Stop(os.Kill)
				startWorker(t, "--nats-url", d.URL, successor)
			})
		})
	}
}

// The owner is also the worker that was asked, since another would reply as if nothing had happened.
func TestFaultTheOwnerDiesBetweenTheCommitAndTheReply(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	proxy := startProxy(t, d.URL)
	owner := startWorker(t, "--nats-url", proxy.url)
	assignThrough(t, d, proxy.freezeAt("assigned"), func() {
		owner.Stop(os.Kill)
		startWorker(t, "--nats-url", d.URL)
	})
}

func TestFaultAnOwnerThatNeverHearsOfItsCommitCostsACallerNothing(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	proxy := startProxy(t, d.URL)
	startWorker(t, "--nats-url", d.URL, "--classes=999")
	owner := startWorker(t, "--nats-url", proxy.url, "--ask=false", "--partitioner=false")
	frozen := proxy.freezeAt(`{"stream":"pack_assignments"`)
	reply := testkit.Must(d.Conn.Request("pack.ask", []byte(`{"id":"a","w":1,"f":4}`), testkit.Timeout))
	<-frozen
	owner.Stop(os.Kill)
	startWorker(t, "--nats-url", d.URL)
	d.Send(`{"id":"b","w":1,"f":4}`)
	if events := d.AwaitEvents(2)[3]; events[1].ID != "b" ||
		!strings.HasPrefix(string(reply.Data), `[{"kind":"assigned","seq":1,"id":"a"`) {
		t.Errorf("the reply is %s, and the log has %+v", reply.Data, events)
	}
}

func TestCallsBesideTheFirstRelease(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	firstRelease.startWorker(t, "--nats-url", d.URL)
	c := testkit.Must(client.New(d.Connect(), ""))
	defer c.Close()
	first := testkit.Must(c.Assign(t.Context(), codec.Request{ID: "by the client alone", W: 1, F: 4}))
	expect(t, command(t, "packworker tail --with-state --nats-url", d.URL), 1, "upgrade the workers")
	startWorker(t, "--nats-url", d.URL, "--classes=999", "--partitioner=false")
	reply := testkit.Must(d.Conn.Request("pack.ask", []byte(`{"id":"through a new worker","w":1,"f":4}`), testkit.Timeout))
	if first.Seq != 1 || !strings.Contains(string(reply.Data), `"kind":"assigned","seq":2`) {
		t.Errorf("got %+v and %s", first, reply.Data)
	}
}

func TestTailWithState(t *testing.T) {
	t.Parallel()
	url := startAlone(t, "--classify-by=cell").URL
	d := testkit.At(t, url)
	d.Send(`[{"id":"gone","cell":"north","w":4,"f":4},{"id":"a","cell":"north","w":1,"f":4},{"id":"b","w":1,"f":4},{"op":"release","id":"gone","cell":"north"}]`)
	d.AwaitEvents(4)
	p := start(t, command(t, "packworker tail --with-state --cell north --count 2 --nats-url", url))
	await(t, p, &p.Stdout, "live")
	d.Send(`[{"op":"release","id":"b"},{"op":"release","id":"a","cell":"north"}]`)
	const want = `{"kind":"live","seq":3,"id":"a","cell":"north","class":4,"bin":1,"w":1,"f":4}
{"kind":"released","seq":4,"id":"a","cell":"north","class":4,"bin":1,"w":1,"f":4}
`
	if !p.Wait().Success() || regexp.MustCompile(`,"time":"[^"]+"`).ReplaceAllString(p.Stdout.String(), "") != want {
		t.Errorf("it prints:\n%s", &p.Stdout)
	}
	expect(t, command(t, "packworker tail --with-state --from-start"), 2, "give only one")
}

// Either worker may take a try, and each owns some of the classes.
func TestCallsBesideTheLatestReleaseAndUnderItsPermissions(t *testing.T) {
	t.Parallel()
	c := startWithRoles(t, "testdata/permissions-v3.conf")
	latestRelease.startWorker(t, c.as("worker", "--classes=..3")...)
	startWorker(t, c.as("worker", "--classes=4..5")...)
	startWorker(t, c.as("worker", "--classes=6..")...)
	conn := c.connect("station")
	for n := range 30 {
		var requests codec.Encoder
		for _, f := range [][]float64{{4}, {6}, {20}, {4, 6, 20}, {6, 20}}[n%5] {
			requests.AddRequest(&codec.Request{ID: fmt.Sprint(n), W: 1, F: f})
		}
		m := bus.NewMessage("pack.ask", "Nats-Msg-Id", fmt.Sprint(n), requests.Bytes())
		first := testkit.Must(conn.RequestMsg(m, testkit.Timeout))
		again := testkit.Must(conn.RequestMsg(m, testkit.Timeout))
		if !bytes.Contains(first.Data, []byte("assigned")) || !bytes.Equal(first.Data, again.Data) {
			t.Fatalf("call %d gets %v %q, and then %v %q", n, first.Header, first.Data, again.Header, again.Data)
		}
	}
	if log := c.Nodes[0].Stderr.String(); strings.Contains(log, "Violation") {
		t.Errorf("something is denied:\n%s", log)
	}
}

// Before 2.14.7, a server that purges one of a consumer's several subjects skips the others' messages.
func TestFaultAConsumerOfSomeClassesOutlastsAPurgeOfOne(t *testing.T) {
	t.Parallel()
	const count = 60_000 // more than a consumer holds ready
	d := testkit.At(t, startBus(t))
	d.Worker()
	c := testkit.Must(client.New(d.Connect(), ""))
	defer c.Close()
	some := client.ConsumerOptions{Classes: testkit.Must(classes.ParseSet("0,3"))}
	events := testkit.Must(c.Consume(t.Context(), some))
	defer events.Stop()
	producer := c.NewProducer(client.ProducerOptions{})
	for n := range count {
		testkit.Check(t, producer.Send(t.Context(), codec.Request{ID: fmt.Sprintf("%0100d", n), W: 1, F: 4}))
	}
	testkit.Check(t, producer.Close(t.Context()))
	d.AwaitStatus(func(r status.Report) error { return testkit.Want(r.Requests == count, "every answer") })
	for range 2 {
		testkit.Must(c.Assign(t.Context(), codec.Request{ID: "other", W: 1, F: 1}))
	}
	last := testkit.Must(d.Store().Assignments.LastCommit(t.Context(), 0))
	testkit.Check(t, d.Store().Assignments.Purge(t.Context(), d.EventSubject(0), last.StreamSeq))
	for seq := range uint64(count) {
		if e, err := events.Next(t.Context()); err != nil || e.Seq != seq+1 {
			t.Fatalf("after event %d come %+v and %v", seq, e, err)
		}
	}
}
