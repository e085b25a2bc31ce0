//go:build unix

package test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"testing"

	"github.com/nats-io/jwt/v2"

	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/inspect/status"
	"github.com/fragpack/fragpack/internal/testkit"
	"github.com/fragpack/fragpack/internal/testkit/rig"
)

// limited returns a server whose only account has some JetStream limits.
func limited(limits string) rig.Layout {
	return rig.Layout{
		Size:  1,
		Extra: "accounts { A { jetstream { " + limits + " }, users: [{user: a, password: a}] } }\nno_auth_user: a",
	}
}

// answers sends traffic, restarts the worker from its snapshots and log, and checks every event.
func answers(t *testing.T, url string, args ...string) {
	t.Helper()
	args = append(args, "--nats-url", url)
	w := startWorker(t, args...)
	run := testkit.At(t, url).Record(1)
	run.Send(20)
	run.Check()
	w.Stop(os.Interrupt)
	startWorker(t, args...)
	run.Send(20)
	run.Check()
	expect(t, command(t, "packworker tail --durable mine --from-start --count 1 --nats-url", url), 0, `"seq":1`)
}

func TestAWorkerFitsItselfToTheLimits(t *testing.T) {
	t.Parallel()
	for name, layout := range map[string]rig.Layout{
		"max_consumers":         limited("max_consumers: 1000"),
		"max_bytes_required":    limited("max_bytes_required: true"),
		"max_file":              limited("max_file: 1GB"),
		"the least max_file":    limited("max_file: 50MB, max_streams: 7"),
		"disk_max_stream_bytes": limited("max_bytes_required: true, disk_max_stream_bytes: 100MB"),
		"the server's max_file": {Size: 1, JetStream: "max_file_store: 300MB"},
		"duplicate_window":      {Size: 1, JetStream: `limits { duplicate_window: "60s" }`},
		"max_request_batch":     {Size: 1, JetStream: "limits { max_request_batch: 1000 }"},
		"max_payload":           {Size: 1, Extra: "max_payload: 128KB"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			answers(t, startLayout(t, layout).URL)
		})
	}
}

func TestAnAccountWithOnlyATierOfThreeReplicas(t *testing.T) {
	t.Parallel()
	conf, creds := operatorMode(t, func(limits *jwt.OperatorLimits) {
		limits.JetStreamLimits = jwt.JetStreamLimits{}
		limits.JetStreamTieredLimits = jwt.JetStreamTieredLimits{"R3": {DiskStorage: 1 << 30, Streams: -1, Consumer: -1}}
	})
	reach := []string{"--nats-url", startCluster(t, 3, conf).URL, "--creds", creds}
	expect(t, command(t, "packworker serve --http=off --replicas=1", reach...), 1, "no tier R1", "--replicas 3")
	startWorker(t, append(reach, "--replicas=3")...)
	everyCommand(t, reach...)
}

func TestAWorkerThatCannotRunSaysWhichLimit(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		layout rig.Layout
		flags  string
		says   []string
	}{
		{limited("max_streams: 5"), "", []string{"max_streams is 5", "needs 7"}},
		{limited("max_file: 10MB"), "", []string{"max_file leaves at most 10MiB", "needs 50MiB"}},
		{limited("max_file: 1GB"), "--max-backlog=1GiB", []string{"max_file leaves at most 1GiB", "--max-backlog"}},
		{limited("max_file: 1GB"), "--retention=10GiB", []string{"max_file", "--retention"}},
		{limited("max_file: 1GB"), "--retention=forever", []string{"max_file", "--retention"}},
		{limited("max_file: 50MB"), "--classify-by=cell --class-count=4096", []string{"max_file", "--class-count"}},
		{limited("max_consumers: 10"), "--classify-by=cell", []string{"max_consumers is 10", "--class-count"}},
		{rig.Layout{Size: 1, JetStream: "max_file_store: 1GB"}, "--max-backlog=2GiB", []string{"max_file", "--max-backlog"}},
	} {
		url := startLayout(t, c.layout).URL
		expect(t, command(t, "packworker serve --http=off --nats-url "+url+" "+c.flags),
			1, append(c.says, "packworker: this bus is unsuitable")...)
		if c.flags != "" { // the refusal must leave nothing that stands in the way
			startWorker(t, "--nats-url", url)
		}
	}
}

func TestABacklogThatOneArrivalCouldFillIsWarnedOf(t *testing.T) {
	t.Parallel()
	url := startLayout(t, rig.Layout{Size: 1, Extra: "max_payload: 8MB"}).URL
	w := startWorker(t, "--nats-url", url, "--max-backlog=16MiB")
	await(t, w, &w.Stderr, `"safe":"21MiB"`)
}

func TestASmallQuotaThatFillsIsTrimmed(t *testing.T) {
	t.Parallel()
	url := startLayout(t, limited("max_file: 50MB")).URL
	startWorker(t, "--nats-url", url, "--trim-delay=0s", "--retention=1h")
	d, payload := testkit.At(t, url), codec.NewEncoder(codec.MessagePack)
	for i := range 1000 {
		request := codec.Request{ID: fmt.Sprintf("%0200d", i), W: 1, F: float64(2 + i%9)}
		payload.AddRequest(&request)
		request.Op = codec.Release
		payload.AddRequest(&request)
	}
	// The events alone are more than the account may hold.
	const payloads = 110
	for range payloads {
		testkit.Eventually(t, func() error {
			_, err := d.JS.Publish(t.Context(), "pack.arrivals", payload.Bytes())
			return err
		})
	}
	d.AwaitStatus(func(r status.Report) error {
		return testkit.Want(r.Requests == 2000*payloads, "every answer, not %+v", r)
	})
	testkit.Check(t, d.Audit().Err())
}

func TestLiveItemsThatOutgrowTheQuotaGoOnWhenItIsRaised(t *testing.T) {
	t.Parallel()
	c := startLayout(t, limited("max_file: 50MB"))
	w := startWorker(t, "--nats-url", c.URL, "--r=inf", "--trim-delay=0s")
	d := testkit.At(t, c.URL)
	const payloads, each = 45, 1000
	for n := range payloads {
		payload := codec.NewEncoder(codec.MessagePack)
		for i := range each {
			payload.AddRequest(&codec.Request{ID: fmt.Sprintf("%0250d", n*each+i), W: 1, F: 4})
		}
		d.Send(string(payload.Bytes()))
	}
	awaitPage(t, w.Dashboard+"readyz", 503, "outgrown the room for snapshots", "max_file")
	w.Stop(os.Kill)
	testkit.Check(t, c.Reconfigure(context.Background(), "max_file: 50MB", "max_file: 100GB"))
	startWorker(t, "--nats-url", c.URL)
	d.AwaitStatus(func(r status.Report) error {
		return testkit.Want(r.LiveItems == payloads*each, "every item, not %d", r.LiveItems)
	})
}

func TestFaultAFullArrivalsStreamInACluster(t *testing.T) {
	t.Parallel()
	url := startCluster(t, 3, "").URL
	startWorker(t, "--nats-url", url, "--replicas=3")
	s := &scene{Deployment: testkit.At(t, url), t: t}
	s.limit(bus.Arrivals, func(uint64) int64 { return 1 })
	makeRoom := sync.OnceFunc(func() { s.limit(bus.Arrivals, func(uint64) int64 { return 1 << 20 }) })
	producer := testkit.Must(client.New(s.Connect(), "")).NewProducer(client.ProducerOptions{OnRetry: func(error) {
		makeRoom()
	}})
	ctx, cancel := context.WithTimeout(t.Context(), testkit.Timeout) // shorter than the duplicate window
	defer cancel()
	testkit.Check(t, errors.Join(producer.Send(ctx, codec.Request{ID: "a", W: 1, F: 4}), producer.Close(ctx)))
	if stored := testkit.Must(s.Store().Arrivals.Info(ctx, "")).State.LastSeq; stored != 1 {
		t.Errorf("%d arrivals", stored)
	}
}
