//go:build unix

package test

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"

	"golang.org/x/time/rate"

	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/inspect/status"
	"github.com/fragpack/fragpack/internal/loadgen"
	"github.com/fragpack/fragpack/internal/testkit"
)

// tableOf applies the lines of tail as a consumer of the latest release would.
func tableOf(t *testing.T, lines string) map[string]int {
	bins := map[string]int{}
	for line := range strings.Lines(lines) {
		if e := parse[codec.Event](t, line); e.Kind == codec.Released {
			delete(bins, e.Cell+" "+e.ID)
		} else if e.Kind != codec.Rejected {
			bins[e.Cell+" "+e.ID] = e.Bin
		}
	}
	return bins
}

func liveTable(t *testing.T, d *testkit.Deployment) map[string]int {
	c := testkit.Must(client.New(d.Conn, ""))
	defer c.Close()
	view, bins := testkit.Must(c.View(t.Context(), client.ViewOptions{})), map[string]int{}
	for _, cell := range view.Cells() {
		for _, it := range view.Cell(cell) {
			bins[it.Cell+" "+it.ID] = it.Bin
		}
	}
	return bins
}

func TestUsersWhoMoveAsEveryCommandSeesThem(t *testing.T) {
	t.Parallel()
	w := startAlone(t, "--mobile", "--max-bins=4", "--ttl=1h")
	d, at := testkit.At(t, w.URL), "--nats-url="+w.URL
	sent := parse[loadgen.Report](t, expect(t,
		command(t, "loadgen --rate 2k/s --count 3000 --cells 40 --hold 1s --drift 3 "+
			"--update-every 200ms --cell-time 300ms --output json", at), 0))
	if min(sent.Handovers, sent.BlockedHandovers, sent.Moved, sent.BlockedUpdates) == 0 {
		t.Errorf("loadgen says %+v", sent)
	}
	d.Send(`[{"op":"release","id":"a","item_seq":2},{"op":"report","id":"a","w":1,"f":4,"item_seq":1}]`)
	report := d.AwaitStatus(func(r status.Report) error { return testkit.Want(r.Stale == 1, "a stale request") })
	if report.Moved != sent.Moved || report.Bins != sent.Bins {
		t.Errorf("status says %+v, and loadgen %+v", report, sent)
	}
	expect(t, command(t, "packworker status", at), 0,
		"mobile, by cell", "\nmoved ", "\nstale ", "\npaused ", fmt.Sprint("the lower bound ", sent.LowerBound, "\n"))
	expect(t, command(t, "packworker verify", at), 0)

	old, want := secondRelease.programs(t), liveTable(t, d)
	for flag, count := range map[string]uint64{"--from-start": report.Requests, "--with-state": uint64(len(want))} {
		printed := expect(t, old.Command(t.Context(), "packworker", "tail", flag, fmt.Sprint("--count=", count), at), 0)
		if got := tableOf(t, printed); !maps.Equal(got, want) {
			t.Errorf("a released tail %s has %d items, and the deployment %d, or other bins", flag, len(got), len(want))
		}
	}
	expect(t, old.Command(t.Context(), "packworker", "serve", "--http=off", at), 1, "a later release")
}

func TestAWorkerThatMayNotTickSaysThatNothingWillExpire(t *testing.T) {
	t.Parallel()
	conf := strings.ReplaceAll(string(testkit.Must(os.ReadFile("../deploy/nats/permissions.conf"))), `"pack.tick"`, `"x"`)
	c := startWithRoles(t, writeFile(t, "roles.conf", conf))
	w := startWorker(t, c.as("worker", "--mobile", "--ttl=1s")...)
	expect(t, command(t, "loadgen --count 1", c.as("worker")...), 0)
	await(t, w, &w.Stderr, "nothing will expire")
	testkit.Eventually(t, func() error {
		said := expect(t, command(t, "packworker status", c.as("worker")...), 0)
		return testkit.Want(strings.Contains(said, "nothing expires"), "a warning in %s", said)
	})
}

func TestOnlyAnOperatorChangesTheRules(t *testing.T) {
	t.Parallel()
	c := startWithRoles(t, "../deploy/nats/permissions.conf")
	startWorker(t, c.as("worker", "--classify-by=cell", "--max-bins=16")...)
	set := func(role, flags string) *exec.Cmd { return command(t, "packworker rules set "+flags, c.as(role)...) }
	var refusals sync.WaitGroup // each waits for a timeout
	for _, role := range []string{"station", "producer", "consumer"} {
		refusals.Go(func() {
			said, err := set(role, "--max-bins=1").CombinedOutput()
			if err == nil || !bytes.Contains(said, []byte("Violation")) {
				t.Errorf("a %s gets %v: %s", role, err, said)
			}
		})
	}
	refusals.Wait()
	expect(t, set("operator", "--max-bins=20 --ttl=30s"), 0, "max-bins  16   20", "ttl       0s   30s")
	expect(t, set("operator", "--max-bins=20"), 0, "already")
	expect(t, set("operator", "--max-bins=1 --class-count=2"), 1, "class-count cannot go from 16 to 2", "an item's class")
	expect(t, set("operator", "--ttl=-1s"), 1, "ttl is")
	expect(t, set("operator", ""), 2, "name a rule")
	expect(t, set("operator", "--mobile --output=json"), 0, `{"rule":"move-gain","old":"off","new":"0.05"}`)
	expect(t, set("operator", "--mobile=false"), 1, "mobile cannot go")
	expect(t, command(t, "packworker rules", c.as("operator")...), 0,
		"max-bins        20\n", "CHANGED AT", "pause-ttl  false")
	expect(t, command(t, "packworker status", c.as("worker")...), 0, "at most 20 bins a cell, ttl 30s with pauses")

	behind := startWorker(t, c.as("worker", "--classify-by=cell", "--max-bins=16", "--retention=1h")...)
	await(t, behind, &behind.Stderr, "adopts the present value")
	expect(t, command(t, "packworker rules", c.as("operator")...), 0, "CHANGED AT") // a change of storage keeps those
	expect(t, command(t, "packworker serve --http=off --classify-by=cell --max-bins=17", c.as("worker")...), 1,
		"rules set")
}

// keepCalling renews some users until the returned function is called. Each must keep its bin.
func keepCalling(t *testing.T, d *testkit.Deployment, users []codec.Request, bins map[string]int) (stop func()) {
	c := testkit.Must(client.New(d.Connect(), ""))
	ctx, cancel := context.WithCancel(t.Context())
	var calling sync.WaitGroup
	calling.Go(func() {
		for i, pace := 0, rate.NewLimiter(200, 1); pace.Wait(ctx) == nil; i++ {
			u := users[i%len(users)]
			if e, err := c.Assign(t.Context(), u); err != nil || e.Kind != codec.Duplicate || e.Bin != bins[u.Cell+" "+u.ID] {
				t.Errorf("%+v gets %+v and %v", u, e, err)
				return
			}
		}
	})
	return func() {
		cancel()
		calling.Wait()
	}
}

func TestAReleasedNamespaceBecomesMobileWithItsUsersInPlace(t *testing.T) {
	t.Parallel()
	url := startBus(t)
	d, at := testkit.At(t, url), "--nats-url="+url
	args := []string{at, "--classify-by=cell", "--class-count=4", "--ttl=10m", "--retention=1s", "--trim-delay=1s"}
	old := secondRelease.startWorker(t, append(args, "--node=old")...)
	users := make([]codec.Request, 400)
	for i := range users {
		users[i] = codec.Request{ID: fmt.Sprint(i), Cell: fmt.Sprint("cell-", i%20), W: float64(1 + i%3), F: float64(4 + i%7)}
		d.Send(string(testkit.Must(users[i].MarshalJSON())))
	}
	d.AwaitStatus(func(r status.Report) error { return testkit.Want(r.LiveItems == len(users), "every user") })
	bins := liveTable(t, d)
	stop := keepCalling(t, d, users, bins)
	defer stop()
	testkit.Eventually(t, func() error { return testkit.Want(d.Audit().Trimmed > uint64(len(users)), "a trimmed log") })

	first := startWorker(t, append(args, "--node=first")...)
	expect(t, command(t, "packworker rules set --mobile", at), 1, "old; upgrade or stop them")
	old.Stop(syscall.SIGTERM)
	expect(t, command(t, "packworker rules set --mobile", at), 0, "mobile     false  true")
	startWorker(t, append(args, "--node=second")...)
	first.Stop(os.Kill)
	before := d.AwaitStatus(func(status.Report) error { return nil }).Requests
	d.AwaitStatus(func(r status.Report) error { return testkit.Want(r.Requests > before+100, "more calls") })
	c := testkit.Must(client.New(d.Conn, ""))
	renewal, err := c.Report(t.Context(), codec.Request{ID: "7", Cell: "cell-7", ItemSeq: 1})
	testkit.Check(t, cmp.Or(err, testkit.Want(renewal.Bin == bins["cell-7 7"], "the same bin, not %+v", renewal)))
	if now := liveTable(t, d); !maps.Equal(now, bins) {
		t.Errorf("of %d users, %d are left, or some have changed their bins", len(bins), len(now))
	}
	expect(t, command(t, "packworker verify", at), 0)
	rejoin := secondRelease.programs(t).Command(t.Context(), "packworker", "serve", "--http=off", at)
	expect(t, rejoin, 1, "a later release")
}
