//go:build unix

package test

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/micro"

	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/membership"
	"github.com/fragpack/fragpack/internal/inspect/status"
	"github.com/fragpack/fragpack/internal/testkit"
)

// The limits on a station's wait are in the simulation and the benchmark. These tests need signals or a cluster.

func awaitWorkers(d *testkit.Deployment, members, silent []string) {
	d.T.Helper()
	d.AwaitStatus(func(r status.Report) error {
		return testkit.Want(slices.Equal(r.Workers, members) && slices.Equal(r.Silent, silent),
			"the members %v and the silent %v, not %v and %v", members, silent, r.Workers, r.Silent)
	})
}

func TestFaultAFrozenWorkerIsNamedAndWritesNoOldCall(t *testing.T) {
	t.Parallel()
	const calls = 50
	url := startCluster(t, 1, "").URL // with the default pings, which keep a frozen worker
	d := testkit.At(t, url)
	startWorker(t, "--nats-url", url, "--node=sound", "--ask=false")
	frozen := startWorker(t, "--nats-url", url, "--node=frozen")
	awaitWorkers(d, []string{"frozen", "sound"}, nil)
	thaw := freeze(frozen)
	awaitWorkers(d, []string{"sound"}, []string{"frozen"})
	expect(t, command(t, "packworker status --nats-url", url), 0, "frozen has lost its lease", "ping_interval")
	replies := testkit.Must(d.Conn.SubscribeSync(nats.NewInbox()))
	for range calls {
		testkit.Check(t, d.Conn.PublishRequest("pack.ask", replies.Subject, []byte(`{"id":"old","w":1,"f":4}`)))
	}
	testkit.Check(t, d.Conn.Flush())
	thaw()
	for range calls {
		if reply := testkit.Must(replies.NextMsg(testkit.Timeout)); reply.Header.Get(micro.ErrorCodeHeader) != "503" {
			t.Fatalf("an old call gets %v %s", reply.Header, reply.Data)
		}
	}
	awaitWorkers(d, []string{"frozen", "sound"}, nil)
	testkit.Eventually(t, func() error {
		reply, err := d.Conn.Request("pack.ask", []byte(`{"id":"new","w":1,"f":4}`), testkit.Timeout)
		return testkit.Want(err == nil && len(reply.Data) > 0, "an answer to a new call, not %v", err)
	})
	if old := d.Stored().Count(func(e codec.Event) bool { return e.ID == "old" }); old > 0 {
		t.Errorf("%d old calls were decided", old)
	}

	// A frozen worker that is killed is gone at once, and no longer worth a warning.
	freeze(frozen)
	awaitWorkers(d, []string{"sound"}, []string{"frozen"})
	frozen.Stop(os.Kill)
	awaitWorkers(d, []string{"sound"}, nil)
}

func TestAReleasedWorkerIsNotProbed(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	probes := testkit.Must(d.Conn.SubscribeSync("pack.owner.*.alive"))
	secondRelease.startWorker(t, "--nats-url", d.URL, "--node=b")
	for _, node := range []string{"a", "c"} {
		startWorker(t, "--nats-url", d.URL, "--node", node)
	}
	awaitWorkers(d, []string{"a", "b", "c"}, nil)
	subjects := map[string]bool{}
	for range 20 {
		subjects[testkit.Must(probes.NextMsg(testkit.Timeout)).Subject] = true
	}
	if len(subjects) != 2 {
		t.Errorf("the probes go to %v", subjects)
	}
	expect(t, command(t, "packworker status --nats-url", d.URL), 0, "a, b, c", "on b: a death is noticed only")
}

func TestAWorkerThatMayNotProbeSaysSoAndHasItsLease(t *testing.T) {
	t.Parallel()
	conf := string(testkit.Must(os.ReadFile("../deploy/nats/permissions.conf")))
	conf = strings.ReplaceAll(conf, `"pack.owner.*.*"`, `"pack.owner.*.lookup", "pack.owner.*.snapshot"`)
	c := startWithRoles(t, writeFile(t, "roles.conf", conf))
	w := startWorker(t, c.as("worker", "--node=strict")...)
	await(t, w, &w.Stderr, "takes no part in probes")
	expect(t, command(t, "packworker status", c.as("worker")...), 0, "on strict: a death is noticed only")
}

// Each process has one address for all the servers, as behind a load balancer, and reaches the first one first.
func TestFaultAWorkerAndATailLeaveAServerThatIsCutOff(t *testing.T) {
	t.Parallel()
	c, routes := startLinkedCluster(t)
	urls := strings.Split(c.URL, ",")
	w := startWorker(t, "--nats-url", startBalancer(t, c), "--replicas=3", "--node=only")
	tail := start(t, command(t, "packworker tail --from-start --nats-url", startBalancer(t, c)))
	testkit.At(t, c.URL).Send(`{"id":"before","w":1,"f":4}`)
	await(t, tail, &tail.Stdout, "before")
	cutAll(routes[0])()
	began := time.Now()
	await(t, w, &w.Stderr, "no stream can be reached through this server")
	t.Logf("it left after %s", time.Since(began))
	d := testkit.At(t, urls[1])
	d.AwaitStatus(func(r status.Report) error {
		return testkit.Want(r.Partitioner.State == membership.Active, "an active partitioner")
	})
	testkit.Eventually(t, func() error {
		reply, err := d.Conn.Request("pack.ask", []byte(`{"id":"after","w":1,"f":4}`), testkit.Timeout)
		return testkit.Want(err == nil && len(reply.Data) > 0, "an answer, not %v", err)
	})
	await(t, tail, &tail.Stdout, "after")
}

func TestFaultAViewOnAServerThatIsCutOffSaysSoAndRecovers(t *testing.T) {
	t.Parallel()
	c, routes := startLinkedCluster(t)
	urls := strings.Split(c.URL, ",")
	startWorker(t, "--nats-url", urls[0], "--replicas=3")
	d := testkit.At(t, urls[0])
	d.Send(`{"id":"before","w":1,"f":4}`)
	d.AwaitEvents(1)
	reader := testkit.Must(client.New(testkit.At(t, urls[2]).Conn, ""))
	defer reader.Close()
	var view *client.View
	testkit.Eventually(t, func() (err error) {
		view, err = reader.View(t.Context(), client.ViewOptions{})
		return err
	})
	fix, began := cutAll(routes[2])(), time.Now()
	testkit.Eventually(t, func() error { return testkit.Want(view.Err() != nil, "the view to say that it is stale") })
	t.Logf("after %s it says: %v", time.Since(began), view.Err())
	testkit.Eventually(t, func() error {
		_, err := d.JS.Publish(t.Context(), "pack.arrivals", []byte(`{"id":"meanwhile","w":1,"f":4}`))
		return err
	})
	fix()
	testkit.Eventually(t, func() error { return cmp.Or(view.Err(), testkit.Want(view.Len() == 2, "both items")) })
}

// The script's first try lands on a subscriber that never answers, as a frozen worker would.
func TestTheNodeStationHedges(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	lost := testkit.Must(d.Conn.SubscribeSync("pack.ask"))
	testkit.Check(t, d.Conn.Flush())
	p := start(t, nodeExample(t, "station.js", d.URL))
	first, hedge := testkit.Must(lost.NextMsg(testkit.Timeout)), testkit.Must(lost.NextMsg(testkit.Timeout))
	var began, now int64
	testkit.Must(fmt.Sscan(hedge.Header.Get("Fragpack-Retry"), &began, &now))
	if first.Header.Get("Nats-Msg-Id") != hedge.Header.Get("Nats-Msg-Id") || now <= began {
		t.Errorf("the tries have the headers %v and %v", first.Header, hedge.Header)
	}
	// Only a try that still waits can take this answer.
	testkit.Check(t, first.Respond([]byte(`[{"kind":"assigned","cell":"north","bin":7}]`)))
	await(t, p, &p.Stdout, "assigned: channel 7")
}
