//go:build unix

package test

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/fragpack/fragpack/internal/inspect/status"
	"github.com/fragpack/fragpack/internal/testkit"
	"github.com/fragpack/fragpack/internal/testkit/rig"
)

func TestTheGoExampleNeedsNoOldEvent(t *testing.T) {
	t.Parallel()
	url, program := startAlone(t, "--mobile", "--retention=1s", "--trim-delay=0s").URL,
		filepath.Join(t.TempDir(), "channels")
	expect(t, exec.CommandContext(t.Context(), "go", "build", "-o", program, "../examples/channels"), 0)
	d := testkit.At(t, url)
	for _, id := range []string{"a", "b"} {
		testkit.Must(d.Conn.Request("pack.ask", fmt.Appendf(nil, `{"id":%q,"w":2,"f":4}`, id), testkit.Timeout))
	}
	d.AwaitStatus(func(r status.Report) error {
		return testkit.Want(r.LiveItems == 2 && d.Stored().Len() == 0, "a trimmed log")
	})
	p := start(t, exec.CommandContext(t.Context(), program, "-url", url))
	await(t, p, &p.Stdout, "live users: 2")
	d.Send(`[{"op":"update","id":"b","w":3,"f":4},{"op":"release","id":"a"}]`)
	await(t, p, &p.Stdout, "live users: 1")
	await(t, p, &p.Stdout, `channel 1: user "b" at 3 mW`)
	await(t, p, &p.Stdout, "moves: 1")
	if !p.Stop(os.Interrupt).Success() {
		t.Errorf("the example ends with %s", p.Wait())
	}
}

func nodeExample(t *testing.T, name, url string) *exec.Cmd {
	node := needs(t, "node")
	if _, err := os.Stat("../examples/node/node_modules"); err != nil {
		skip(t, "run npm ci in examples/node")
	}
	cmd := exec.CommandContext(t.Context(), node, testkit.Must(filepath.Abs("../examples/node/"+name)), url)
	cmd.Dir = t.TempDir()
	return cmd
}

func TestTheNodeExamples(t *testing.T) {
	t.Parallel()
	for _, format := range []string{"msgpack", "json"} {
		url := startAlone(t, "--event-format", format).URL
		expect(t, nodeExample(t, "produce.js", url), 0, "stored as arrival 2")
		p := start(t, nodeExample(t, "consume.js", url))
		await(t, p, &p.Stdout, `assigned "u3" class -46 bin 0`)
		await(t, p, &p.Stdout, `released "u1" class -46 bin 0`)
	}
	for rules, tooLoud := range map[string]string{
		"--max-bins=16 --policy=spread --drop-louder": "u8 in north, updated: channel 1\n",
		"--max-bins=16":              "u8 in north, moved: channel 1\n",
		"--max-bins=1":               "u8 is rejected as blocked, on channel 0\nu8 in north, released: channel 0\n",
		"--max-bins=1 --drop-louder": "u8 is rejected as blocked\n",
	} {
		expect(t, nodeExample(t, "station.js", startAlone(t, strings.Fields("--mobile "+rules)...).URL), 0,
			tooLoud+"u8 in south, assigned: channel 0\nu8 in south, released: channel 0\nu7 in north, released: channel 0\n")
	}
	expect(t, nodeExample(t, "station.js", startAlone(t).URL), 1, "needs a deployment with --mobile")
}

// The test plays a consumer that dies twice: with frames in hand, and after it has stored one but before its ack.
func TestTheNodeConsumerLosesAndRepeatsNothingAfterACrash(t *testing.T) {
	t.Parallel()
	url, dir := startAlone(t).URL, t.TempDir()
	d := testkit.At(t, url)
	run := func(from, to int) {
		cmd := nodeExample(t, "consume.js", url)
		cmd.Dir = dir
		p := start(t, cmd)
		d.AwaitStatus(func(r status.Report) error {
			return testkit.Want(len(r.Consumers) == 1 && r.Consumers[0].Behind == 0, "no lag, not %v", r.Consumers)
		})
		p.Stop(os.Kill)
		want := ""
		for i := from; i <= to; i++ {
			want += fmt.Sprintf("assigned \"%d\" class 3 bin %d\n", i, i-1)
		}
		if p.Stdout.String() != want || p.Stderr.String() != "" {
			t.Errorf("it prints\n%s%s", &p.Stdout, &p.Stderr)
		}
	}
	assign := func(from, to int) {
		for i := from; i <= to; i++ {
			testkit.Must(d.Conn.Request("pack.ask", fmt.Appendf(nil, `{"id":"%d","w":4,"f":4}`, i), testkit.Timeout))
		}
	}
	assign(1, 2)
	run(1, 2)
	assign(3, 6)
	consumer := testkit.Must(d.JS.Consumer(t.Context(), "pack_assignments", "node-example"))
	for range testkit.Must(consumer.FetchNoWait(2)).Messages() {
		continue
	}
	run(3, 6)
	testkit.Check(t, d.JS.DeleteConsumer(t.Context(), "pack_assignments", "node-example")) // so every frame comes again
	assign(7, 7)
	run(7, 7)
}

func TestTheNodeConsumerOutlastsAnOutageOrSaysWhyNot(t *testing.T) {
	t.Parallel()
	address := testkit.Must(rig.FreeAddresses(t.Context(), 1))[0]
	args := []string{"--listen", address, "--data-dir", t.TempDir()}
	w := startWorker(t, args...)
	d := testkit.At(t, w.URL)
	d.Send(`{"id":"before","w":1,"f":4}`)
	p := start(t, nodeExample(t, "consume.js", w.URL))
	await(t, p, &p.Stdout, `assigned "before"`)
	w.Stop(syscall.SIGTERM)
	await(t, p, &p.Stderr, "disconnect")
	if *long { // for more tries than the library's default of ten
		door := testkit.Must(new(net.ListenConfig).Listen(t.Context(), "tcp", address))
		d.Conn.Close()
		for range 12 {
			testkit.Check(t, testkit.Must(door.Accept()).Close())
		}
		testkit.Check(t, door.Close())
	}
	w = startWorker(t, args...)
	testkit.At(t, w.URL).Send(`{"id":"after","w":1,"f":4}`)
	await(t, p, &p.Stdout, `assigned "after"`)

	w.Stop(syscall.SIGTERM)
	startWorker(t, append(args, "--token", secret)...)
	await(t, p, &p.Stderr, "Authorization")
	if p.Wait().Success() {
		t.Error("it ends with the status 0")
	}
}
