//go:build unix

package test

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/inspect/lag"
	"github.com/fragpack/fragpack/internal/inspect/status"
	"github.com/fragpack/fragpack/internal/testkit"
)

func ids(t *testing.T, lines string) (all []string) {
	for line := range strings.Lines(lines) {
		all = append(all, parse[codec.Event](t, line).ID)
	}
	return all
}

func TestADurableTailRepeatsWhatADeadReaderMayHaveMissed(t *testing.T) {
	t.Parallel()
	if runtime.GOOS != "linux" {
		t.Skip("only Linux tells what is in a pipe")
	}
	url := startAlone(t).URL
	d := testkit.At(t, url)
	for i := range 200 { // which fit in a pipe
		d.Send(fmt.Sprintf(`{"id":"%d","w":1,"f":4}`, i))
	}
	d.AwaitEvents(200)
	for name, end := range map[string]os.Signal{"killed": nil, "interrupted": syscall.SIGINT, "both": os.Kill} {
		args := []string{"--durable", name, "--nats-url", url}
		cmd := command(t, "packworker tail --from-start", args...)
		pipe := testkit.Must(cmd.StdoutPipe())
		testkit.Check(t, cmd.Start())
		testkit.Must(bufio.NewReader(pipe).ReadString('\n')) // the loader deals with one event
		began := time.Now()
		d.AwaitStatus(func(status.Report) error {
			return testkit.Want(time.Since(began) > 1500*time.Millisecond, "time for a commit")
		})
		testkit.Check(t, pipe.Close())
		if end != nil {
			testkit.Check(t, cmd.Process.Signal(end))
		}
		_ = cmd.Wait() // however it ends
		if got := ids(t, expect(t, command(t, "packworker tail --until now", args...), 0)); len(got) < 199 {
			t.Errorf("after its reader is %s, it prints only %d events again", name, len(got))
		}
		if again := expect(t, command(t, "packworker tail --until now", args...), 0); again != "" {
			t.Errorf("after a clean end it repeats %.200s", again)
		}
	}
}

func TestTailGoesOnAfterWhatItsReaderHas(t *testing.T) {
	t.Parallel()
	url := startAlone(t).URL
	d := testkit.At(t, url)
	d.Send(`[{"id":"a","w":1,"f":4},{"id":"b","w":1,"f":4}]`)
	d.AwaitEvents(2)
	since := time.Now().Add(time.Millisecond).Format(time.RFC3339Nano)
	d.AwaitStatus(func(status.Report) error { return nil })
	for i, payload := range []string{`{"id":"c","w":1,"f":2}`, `{"id":"bad"}`, `{"id":"a","w":1,"f":2}`} {
		d.Send(payload)
		d.AwaitEvents(3 + i)
	}
	tail := func(status int, says string, args ...string) string {
		return expect(t, command(t, "packworker tail --until now --nats-url "+url, args...), status, says)
	}
	var loaded string
	for range 6 {
		loaded += tail(0, "", "--count=1", "--after", writeFile(t, "loaded", loaded))
	}
	typed := writeFile(t, "typed", "\ufeff{\"class\": 3, \"seq\": 1}\r\n\r\n{\"class\": null, \"seq\": 1}")
	for got, want := range map[string]string{
		loaded:                                  "[a b c bad a]",
		tail(0, "", "--after", typed):           "[b c a]",
		tail(0, "", "--since", since):           "[c bad a]",
		tail(0, "", "--since=1h", "--id=a"):     "[a a]",
		tail(0, "", "--from-start", "--id=bad"): "[bad]",
	} {
		if fmt.Sprint(ids(t, got)) != want {
			t.Errorf("want %s, got\n%s", want, got)
		}
	}
	state := writeFile(t, "state", tail(0, "live", "--with-state"))
	if got := tail(0, "", "--after", state); fmt.Sprint(ids(t, got)) != "[bad]" { // whose class has no line
		t.Errorf("after the live items it prints\n%s", got)
	}
	tail(0, "forget those that you have", "--after", state, "--with-state")
	tail(1, "torn:6: each line must be a whole event", "--after", writeFile(t, "torn", loaded+`{"kind":"assig`))
	tail(0, "has lost its newest", "--after", writeFile(t, "ahead", `{"class":3,"seq":9}`))
	tail(2, "say where to begin")
	tail(2, "like 10:05", "--since=noon")
}

func TestLookupFindsAUserInEveryCell(t *testing.T) {
	t.Parallel()
	url := startAlone(t, "--classify-by=cell", "--class-count=2").URL
	d := testkit.At(t, url)
	others := make([]string, 50_000) // more cells than an owner searches at a time
	for i := range others {
		others[i] = fmt.Sprintf(`{"id":"x","cell":"%d","w":1,"f":4}`, i)
	}
	d.Send("["+strings.Join(others[:25_000], ",")+"]", "["+strings.Join(others[25_000:], ",")+"]",
		`[{"id":"u7","cell":"north","w":1,"f":4},{"id":"u7","cell":"south","w":1,"f":4},{"id":"u7","w":1,"f":4}]`)
	d.AwaitStatus(func(r status.Report) error { return testkit.Want(r.LiveItems == 50_003, "every item") })
	lookup := "packworker lookup --nats-url " + url
	expect(t, command(t, lookup, "u7"), 0, `cell "north"`, `cell "south"`, `cell ""`)
	expect(t, command(t, lookup, "x"), 0, "Only 100 of the cells")
	expect(t, command(t, lookup, "u8"), 1, "in any cell")
	if out := expect(t, command(t, lookup, "u7", "--cell="), 0); strings.Contains(out, "north") {
		t.Errorf("with no cell it finds %s", out)
	}
}

func TestAnOperatorSeesAndDeletesTheConsumers(t *testing.T) {
	t.Parallel()
	roles := startWithRoles(t, "../deploy/nats/permissions.conf")
	w := startWorker(t, roles.as("worker", "--retention=4s", "--trim-delay=1h")...)
	send := func(payload string) {
		testkit.Must(roles.connect("station").Request("pack.ask", []byte(payload), testkit.Timeout))
	}
	send(`{"id":"a","w":1,"f":4}`)
	for _, args := range []string{"--durable=billing", "--durable=other --classes=7"} {
		expect(t, command(t, "packworker tail --from-start --until now "+args, roles.as("consumer")...), 0)
	}
	testkit.Must(testkit.Must(jetstream.New(roles.connect("consumer"))).CreateConsumer(t.Context(), "pack_assignments",
		jetstream.ConsumerConfig{Durable: "node"}))
	send(`[{"id":"b","w":1,"f":4},{"id":"c","w":1,"f":4}]`)
	testkit.Eventually(t, func() error {
		list := parse[lag.List](t, expect(t, command(t, "packworker consumers -o json", roles.as("operator")...), 0))
		return testkit.Want(len(list) == 3 && list[0].Behind == 2 && list[0].Seconds > 2 && list[0].Retention > 0.5 &&
			list[1] == lag.Consumer{Name: "other", Kind: lag.Durable} &&
			list[2].Behind == 2 && list[2].Seconds >= list[0].Seconds, "other lags than %+v", list)
	})
	expect(t, command(t, "packworker status", roles.as("worker")...), 0, "2 events", `consumer "billing": its unread`)
	if _, metrics := get(t, w.Dashboard+"metrics"); !strings.Contains(metrics,
		`fragpack_consumer_lag_events{consumer="billing",kind="durable"} 2`) ||
		!strings.Contains(metrics, `fragpack_consumer_retention_ratio{consumer="node",kind="jetstream"}`) {
		t.Errorf("the metrics are\n%s", metrics)
	}
	expect(t, command(t, "packworker consumers delete billing none node other", roles.as("operator")...),
		1, `deleted "billing"`, `deleted "node"`, `no consumer is named "none"`)
	expect(t, command(t, "packworker consumers", roles.as("operator")...), 0, "There is no durable consumer")
	if log := roles.Nodes[0].Stderr.String(); strings.Contains(log, "Violation") {
		t.Errorf("something that is needed is denied:\n%s", log)
	}
}

func TestTailSaysWhatItsPositionsCannotGive(t *testing.T) {
	t.Parallel()
	url := startAlone(t, "--retention=1s", "--trim-delay=0s").URL
	d := testkit.At(t, url)
	testkit.Eventually(t, func() error {
		d.Send(`{"id":"a","w":1,"f":4}`)
		return testkit.Want(d.Audit().Trimmed > 0, "a trimmed log")
	})
	after := func(lines string) *exec.Cmd {
		return command(t, "packworker tail --until now --nats-url", url, "--after", writeFile(t, "lines", lines))
	}
	expect(t, after(""), 0, "events 1 to ")
	expect(t, after(`{"kind":"live","class":3,"seq":1}`), 0, "add --with-state")
	expect(t, command(t, "packworker tail --since 2100-01-01"), 2, "in the future")

	file := writeFile(t, "lines", `{"class":3,"seq":1}`)
	out := testkit.Must(os.OpenFile(file, os.O_WRONLY|os.O_APPEND, 0))
	defer out.Close()
	appending := command(t, "packworker tail --until now --nats-url", url, "--after", file)
	appending.Stdout = out
	testkit.Check(t, appending.Run())
	if text := string(testkit.Must(os.ReadFile(file))); !strings.HasPrefix(text, `{"class":3,"seq":1}`+"\n") {
		t.Errorf("the file has become %q", text)
	}
}
