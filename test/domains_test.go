//go:build unix

package test

import (
	"cmp"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/testkit"
	"github.com/fragpack/fragpack/internal/testkit/rig"
)

// hubAndLeaf starts two linked servers, each with a JetStream domain of its own.
func hubAndLeaf(t *testing.T) (hub, leaf *rig.Cluster) {
	link := testkit.Must(rig.FreeAddresses(t.Context(), 1))[0]
	hub = startLayout(t, rig.Layout{
		Size: 1, JetStream: "domain: hub", Extra: fmt.Sprintf("leafnodes { listen: %q }", link),
	})
	leaf = startLayout(t, rig.Layout{Size: 1, JetStream: "domain: edge",
		Extra: fmt.Sprintf("server_name: leaf\nleafnodes { remotes: [{url: %q}] }", "nats-leaf://"+link)})
	await(t, leaf.Nodes[0], &leaf.Nodes[0].Stderr, "JetStream using domains")
	return hub, leaf
}

func TestALeafNodeFoundsNoSecondDeployment(t *testing.T) {
	t.Parallel()
	hub, leaf := hubAndLeaf(t)
	first, edge := startWorker(t, "--nats-url", hub.URL), testkit.At(t, leaf.URL)
	testkit.Eventually(t, func() error {
		stream, err := edge.WhoStores(t.Context())
		return cmp.Or(err, testkit.Want(stream != "", "the hub's subjects to be known on the leaf"))
	})
	for _, line := range []string{
		"packworker status", "packworker verify", "packworker tail", "packworker serve --http=off",
	} {
		expect(t, command(t, line, "--nats-url", leaf.URL), 1, "--js-domain")
	}
	if streams := testkit.Must(edge.JS.AccountInfo(t.Context())).Streams; streams > 0 {
		t.Errorf("the leaf has %d streams", streams)
	}
	expect(t, command(t, "packworker status --js-domain=typo --nats-url", leaf.URL), 1, `domain "typo" does not answer`)

	reach := []string{"--nats-url", leaf.URL, "--js-domain=hub"}
	startWorker(t, reach...)
	first.Stop(os.Interrupt)
	everyCommand(t, reach...)
	expect(t, command(t, "packworker tail --durable mine --from-start --count 1", reach...), 0, `"seq":1`)
}

func TestALargeArrivalDoesNotBreakALeafLink(t *testing.T) {
	t.Parallel()
	hub, leaf := hubAndLeaf(t)
	reach := []string{"--nats-url", leaf.URL, "--js-domain=hub"}
	w, d := startWorker(t, append(reach, "--trim-delay=1h")...), testkit.At(t, hub.URL)
	large := func(id string) string { return `{"id":"` + id + `","w":1,"f":4}` + strings.Repeat(" ", 1_000_000) }
	d.Send(large("a"), large("b"))
	d.AwaitEvents(2)
	w.Stop(os.Interrupt)
	d.Send(large("c"), large("d")) // so the checkpoint's arrival is neither the first nor the last
	if _, err := d.JS.Publish(t.Context(), "pack.assignments.3", []byte(large("stray"))); err == nil {
		t.Error("the log takes a message that is too large to fetch")
	}
	startWorker(t, append(reach, "--trim-delay=0s")...)
	d.AwaitEvents(4)
	d.AwaitTrimmed(d.Store().Arrivals, 1)
	if log := leaf.Nodes[0].Stderr.String(); strings.Contains(log, "Leafnode connection closed") {
		t.Errorf("the link broke:\n%s", log)
	}
}

func TestTheAckOfAnotherDomainDoesNotCount(t *testing.T) {
	t.Parallel()
	hub, leaf := hubAndLeaf(t)
	w, d, edge := startWorker(t, "--nats-url", hub.URL), testkit.At(t, hub.URL), testkit.At(t, leaf.URL)
	d.Send("[]", "[]") // so the two streams number their messages differently
	// These stand for a deployment that was created while the link was down.
	for name, subject := range map[string]string{"pack_arrivals": "pack.arrivals", "pack_classes": "pack.class.*"} {
		testkit.Must(edge.JS.CreateStream(t.Context(), jetstream.StreamConfig{Name: name, Subjects: []string{subject}}))
	}
	out := testkit.Must(bus.New(edge.Conn, "pack", "hub")).NewPublisher()
	defer out.Close()
	for range 1000 { // enough that both acks sometimes come before either is read
		stored := out.Write(t.Context(), &nats.Msg{Subject: "pack.arrivals", Data: []byte(`{"id":"a","w":1,"f":4}`)})[0]
		testkit.Check(t, stored.Err)
		if want := testkit.Must(d.Store().Arrivals.Info(t.Context(), "")).State.LastSeq; stored.StreamSeq != want {
			t.Fatalf("the ack has sequence %d, and the hub's stream %d", stored.StreamSeq, want)
		}
	}
	testkit.Eventually(t, func() error {
		d.Send(`[{"id":"a","w":1,"f":1},{"id":"a","w":1,"f":4},{"id":"a","w":1,"f":16}]`)
		return testkit.Want(strings.Contains(w.Stderr.String(), `of JetStream domain \"edge\"`),
			"the worker to name the other domain")
	})
}
