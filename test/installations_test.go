//go:build unix

package test

import (
	"bufio"
	"fmt"
	"net"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nkeys"

	"github.com/fragpack/fragpack/internal/inspect/status"
	"github.com/fragpack/fragpack/internal/testkit"
	"github.com/fragpack/fragpack/internal/testkit/rig"
)

// These tests do to a deployment what real installations of NATS do.

func TestAWorkerWaitsForItsServer(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 1, "authorization { user: app, password: right }")
	serve := func(password, http string) *rig.Process {
		return start(t, command(t, "packworker serve --user=app --nats-url", c.URL, "--password", password, "--http", http))
	}
	if serve("wrong", "off").Wait().ExitCode() != 1 {
		t.Error("a wrong password does not end a worker")
	}
	c.Nodes[0].Stop(os.Kill)
	http := testkit.Must(rig.FreeAddresses(t.Context(), 1))[0]
	right, wrong := serve("right", http), serve("wrong", "off")
	await(t, wrong, &wrong.Stderr, "no NATS server answers at "+c.URL)
	awaitPage(t, "http://"+http+"/readyz", 503, "no NATS server answers")
	testkit.Check(t, c.StartNode(t.Context(), 0))
	await(t, right, &right.Stderr, "joined")
	awaitPage(t, "http://"+http+"/readyz", 200)
	if wrong.Wait().ExitCode() != 1 || !strings.Contains(wrong.Stderr.String(), "Authorization Violation") {
		t.Errorf("the worker with a wrong password ends with %s", wrong.Wait())
	}
}

func TestTheEmbeddedBusDropsAFrozenWorkerAndKeepsAnIdleClient(t *testing.T) {
	t.Parallel()
	host := startAlone(t)
	idle := testkit.Must(new(net.Dialer).DialContext(t.Context(), "tcp", strings.TrimPrefix(host.URL, "nats://")))
	defer idle.Close()
	testkit.Must(fmt.Fprint(idle, "CONNECT {\"verbose\":false}\r\nSUB reply 1\r\nSUB $SRV.> 2\r\n"))
	for node, start := range map[string]func(*testing.T, ...string) *rig.Process{
		"new": startWorker, "released": latestRelease.startWorker,
	} {
		freeze(start(t, "--nats-url", host.URL, "--node", node))
		await(t, host, &host.Stderr, `its duties move","node":"embedded","worker":"`+node)
	}
	const request = `{"id":"a","w":1,"f":4}`
	testkit.Must(fmt.Fprintf(idle, "PUB pack.ask reply %d\r\n%s\r\n", len(request), request))
	for lines := bufio.NewScanner(idle); !strings.Contains(lines.Text(), `"assigned"`); {
		if !lines.Scan() {
			t.Fatal("the client that had not read its socket was dropped")
		}
	}
}

func TestCredentialsThatAreRefusedAreTriedAndReadAgain(t *testing.T) {
	t.Parallel()
	first, second := testkit.Must(nkeys.CreateUser()), testkit.Must(nkeys.CreateUser())
	public := func(pair nkeys.KeyPair) string { return testkit.Must(pair.PublicKey()) }
	c := startCluster(t, 1, fmt.Sprintf("authorization { users: [{nkey: %s}] }", public(first)))
	seed := writeFile(t, "user.nk", string(testkit.Must(first.Seed())))
	reach := []string{"--nats-url", c.URL, "--nkey", seed}
	w, tail := startWorker(t, reach...), start(t, command(t, "packworker tail --from-start --log-level=debug", reach...))
	await(t, tail, &tail.Stderr, "following the events")

	testkit.Check(t, c.Reload(public(first), public(second)))
	awaitPage(t, w.Dashboard+"readyz", 503, "Authorization Violation")
	testkit.Eventually(t, func() error {
		return testkit.Want(strings.Count(c.Nodes[0].Stderr.String(), "authentication error") > 8, "several refusals")
	})
	testkit.Check(t, os.WriteFile(seed, testkit.Must(second.Seed()), 0o600))
	awaitPage(t, w.Dashboard+"readyz", 200)
	everyCommand(t, reach...)
	await(t, tail, &tail.Stdout, "assigned")
}

func TestTheEmbeddedBusPresentsARenewedCertificate(t *testing.T) {
	t.Parallel()
	files := certificate(t)
	w := startAlone(t, files...)
	renew := func(from []string, places ...int) {
		for _, i := range places {
			testkit.Check(t, os.WriteFile(files[i], testkit.Must(os.ReadFile(from[i])), 0o600))
		}
	}
	const cert, key = 3, 5
	renewed := certificate(t)
	renew(renewed, cert, key)
	expect(t, command(t, "packworker verify --nats-url "+w.URL, renewed...), 0)
	testkit.Check(t, w.Signal(syscall.SIGHUP))
	await(t, w, &w.Stderr, "read the certificate again")

	renew(certificate(t), key) // half of the next renewal
	expect(t, command(t, "packworker verify --nats-url "+w.URL, renewed...), 0)
	testkit.Check(t, w.Signal(syscall.SIGHUP))
	await(t, w, &w.Stderr, "does not match")

	renew(certificateUntil(t, time.Now().Add(-time.Hour)), cert, key)
	awaitPage(t, w.Dashboard+"readyz", 503, "certificate expired")
}

func TestAShortDuplicateWindowIsNamed(t *testing.T) {
	t.Parallel()
	c := startLayout(t, rig.Layout{Size: 1, JetStream: `limits { duplicate_window: "2s" }`})
	expect(t, command(t, "packworker serve --http=off --nats-url", c.URL), 1, "duplicate_window of 2s", "1m")
	testkit.Check(t, c.Reconfigure(t.Context(), `"2s"`, `"1m"`))
	w, d := startWorker(t, "--nats-url", c.URL), testkit.At(t, c.URL)
	arrivals := d.Store().Arrivals.Opened().Config
	testkit.Check(t, testkit.Want(arrivals.Duplicates == time.Minute, "a minute, not %s", arrivals.Duplicates))

	arrivals.Duplicates = 2 * time.Second
	testkit.Must(d.JS.UpdateStream(t.Context(), arrivals))
	await(t, w, &w.Stderr, "duplicate_window of 2s")
	expect(t, command(t, "packworker status --nats-url", c.URL), 0, "duplicate_window of 2s")
}

func TestTooFewSubscriptionsAreNamed(t *testing.T) {
	t.Parallel()
	url := startCluster(t, 1, "max_subscriptions: 50").URL
	w, d := startWorker(t, "--nats-url", url, "--mobile", "--ttl=1m", "--node=short"), testkit.At(t, url)
	for i := range 200 {
		d.Send(fmt.Sprintf(`{"id":"a","cell":"%d","w":1,"f":4}`, i))
	}
	awaitPage(t, w.Dashboard+"readyz", 503, "max_subscriptions")
	said := expect(t, command(t, "packworker status --nats-url", url), 0, "worker short: ", "max_subscriptions")
	if strings.Contains(said, "may not publish") {
		t.Errorf("status blames the permissions:\n%s", said)
	}
	for range 2 { // which leave it few enough classes
		startWorker(t, "--nats-url", url)
	}
	d.AwaitStatus(func(r status.Report) error { return testkit.Want(r.LiveItems == 200, "every item, not %+v", r) })
	awaitPage(t, w.Dashboard+"readyz", 200)
}

// The subscriber stands for a hub, which has no API level before 2.11.
func TestAnOldServerBehindANewOneIsRefused(t *testing.T) {
	t.Parallel()
	d := testkit.New(t)
	testkit.Must(d.Conn.Subscribe("$JS.hub.API.INFO", func(m *nats.Msg) {
		_ = m.Respond([]byte(`{"domain":"hub","limits":{"max_storage":-1},"api":{"total":1,"errors":0}}`))
	}))
	testkit.Check(t, d.Conn.Flush())
	expect(t, command(t, "packworker serve --http=off --js-domain=hub --nats-url", d.URL), 1, "older than 2.11")
}

func TestFaultALostQuorumIsNamedAndWaitedOut(t *testing.T) {
	t.Parallel()
	if !thorough() {
		t.Skip("it takes a minute; give -faults.long, or another server")
	}
	c := startCluster(t, 3, "")
	startWorker(t, "--nats-url", c.URL, "--replicas=3")
	d := testkit.At(t, c.URL)
	startLoad := func(timeout string) *rig.Process {
		return start(t, programs.Command(t.Context(), "loadgen", "--rate=100/s", "--duration=0", timeout, "--nats-url",
			c.URL))
	}
	load, impatient := startLoad("--timeout=90s"), startLoad("--timeout=21s") // which is longer than a reader waits
	d.AwaitStatus(func(r status.Report) error { return testkit.Want(r.Requests > 500, "answers") })
	for _, node := range c.Nodes[1:] {
		node.Stop(os.Kill)
	}
	await(t, load, &load.Stderr, "no quorum")
	impatient.Wait()
	if !strings.Contains(impatient.Stderr.String(), "no answer came for 21s: no stream can be reached") {
		t.Error("a loadgen that gives up does not say why")
	}
	expect(t, command(t, "packworker status --nats-url", c.URL), 1, "quorum")
	for node := range c.Nodes[1:] {
		testkit.Check(t, c.StartNode(t.Context(), 1+node))
	}
	if !load.Stop(os.Interrupt).Success() {
		t.Errorf("loadgen ends with:\n%s", &load.Stdout)
	}
}
