//go:build unix

package test

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"strings"
	"syscall"
	"testing"

	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/inspect/status"
	"github.com/fragpack/fragpack/internal/loadgen"
	"github.com/fragpack/fragpack/internal/testkit"
)

// reporter returns a function that sends a request of the cell north as a station would, and returns the answer.
func reporter(t *testing.T, url string) func(fields string, args ...any) codec.Event {
	d := testkit.At(t, url)
	return func(fields string, args ...any) codec.Event {
		request := fmt.Appendf(nil, `{"op":"report","cell":"north",`+fields+"}", args...)
		return parse[[]codec.Event](t, string(testkit.Must(d.Conn.Request("pack.ask", request, testkit.Timeout)).Data))[0]
	}
}

const radioUser = `"id":%q,"signal_dbm":%g,"min_snr_db":%g`

func TestALouderUserLosesItsChannelAsEveryReleaseSeesIt(t *testing.T) {
	t.Parallel()
	url := startBus(t)
	d, at, report := testkit.At(t, url), "--nats-url="+url, reporter(t, url)
	old := latestRelease.startWorker(t, at, "--mobile", "--max-bins=1", "--node=old")
	report(radioUser, "a", -100.0, -9.0)
	report(radioUser, "b", -100.0, -9.0)
	w := startWorker(t, at, "--http=127.0.0.1:0")
	expect(t, command(t, "packworker rules set --drop-louder", at), 1, "old; upgrade or stop them")
	old.Stop(syscall.SIGTERM)
	expect(t, command(t, "packworker rules set --drop-louder --policy spread", at), 0, "drop-louder  false")

	if e := report(radioUser, "b", -70.0, -9.0); e.Reason != codec.Blocked || e.HasBin {
		t.Errorf("the louder user gets %+v", e)
	}
	if e := report(radioUser, "c", -100.0, -9.0); e.Kind != codec.Assigned {
		t.Errorf("the next user gets %+v", e)
	}
	c := testkit.Must(client.New(d.Conn, ""))
	defer c.Close()
	louder := codec.Request{ID: "c", Cell: "north", SignalDBm: codec.Some(-99.0), MinSNRDB: codec.Some(30.0)}
	if e, err := c.Report(t.Context(), louder); !errors.Is(err, client.ErrRejected) || e.HasBin {
		t.Errorf("a louder user who is infeasible gets %+v and %v", e, err)
	}
	d.AwaitStatus(func(r status.Report) error {
		return testkit.Want(r.Dropped == 2 && r.Requests == 5, "2 drops: %+v",
			r)
	})
	expect(t, command(t, "packworker status", at), 0, "drop louder", "\ndropped ")
	expect(t, command(t, "packworker verify", at), 0)
	awaitPage(t, w.Dashboard+"metrics", 200, "fragpack_dropped_total 2")
	want := map[string]int{"north a": 0}
	for _, r := range []release{secondRelease, latestRelease} {
		for _, flags := range [][]string{{"--from-start", "--count=7"}, {"--with-state", "--count=1"}} {
			printed := expect(t, r.programs(t).Command(t.Context(), "packworker", append([]string{"tail", at}, flags...)...), 0)
			if got := tableOf(t, printed); !maps.Equal(got, want) || !maps.Equal(liveTable(t, d), want) {
				t.Errorf("tail %s of %s ends with %v", flags[0], r.commit, got)
			}
		}
	}
	expect(t, latestRelease.programs(t).Command(t.Context(), "packworker", "serve", "--http=off", at), 1,
		"a later release")
}

func TestLoadgenCountsDropsAndNamesCells(t *testing.T) {
	t.Parallel()
	w := startAlone(t, "--mobile", "--max-bins=4", "--ttl=1h", "--policy=spread", "--drop-louder")
	at := "--nats-url=" + w.URL
	sent := parse[loadgen.Report](t, expect(t, command(t, "loadgen --rate 2k/s --count 2000 --cells 40 --hold 1s "+
		"--drift 3 --update-every 200ms --cell-time 300ms --output json", at), 0))
	testkit.At(t, w.URL).AwaitStatus(func(r status.Report) error {
		return testkit.Want(sent.Dropped > 0 && r.Dropped == sent.Dropped && r.Bins == sent.Bins, "%+v as in %+v", r, sent)
	})
	expect(t, command(t, "packworker verify", at), 0)
	expect(t, command(t, "loadgen --rate max --count 2000", at), 0, "most arrivals were blocked", "--cells")
}

// a and b share the only channel. For 10 of the 60 s that they spend there, b is too loud for a.
var loudRows = []string{
	"0,a,north,1,4", "0,b,north,1,40", "10,a,north,1,4", "10,b,north,9,40",
	"20,a,north,1,4", "20,b,north,1,40", "30,a,north,1,4", "30,b,north,1,40",
}

func TestALogShowsWhatUsersGet(t *testing.T) {
	t.Parallel()
	log := driveLog(t, "log.csv", loudRows)
	for flags, want := range map[string]string{
		"":                                 "1 16.67% 0.00% 0 0",
		"--drop-louder":                    "1 0.00% 16.67% 0 1",
		"--drop-louder --report-every 20s": "1 16.67% 0.00% 0 0",
		"--fade-margin 6":                  "1 0.00% 50.00% 0 0",
	} {
		for _, tool := range []string{"cells", "compare --policy spread"} {
			got := expect(t, command(t, "packworker "+tool+" --mobile --ttl 1m --max-bins 1 "+flags, log), 0)
			if !strings.Contains(strings.Join(strings.Fields(got), " "), want) {
				t.Errorf("%s %s lacks %q:\n%s", tool, flags, want, got)
			}
		}
	}
	expect(t, command(t, "packworker compare --mobile --max-bins 2 --report-every 20s", log), 0, "2, take --policy")
	expect(t, command(t, "packworker cells --mobile --ttl 19s --report-every 15s -o csv", log), 0, "north,2,2,")
	expect(t, command(t, "packworker pack --mobile --max-bins 1 --drop-louder -o json", log), 1, `"dropped":1`)
	expect(t, command(t, "packworker cells --report-every 2s", log), 2, "need --mobile")
	expect(t, command(t, "packworker cells --mobile --ttl 2s --report-every 2s", log), 2, "under the ttl")
	expect(t, command(t, "packworker pack --drop-louder", log), 2, "it needs --mobile")
	expect(t, command(t, "packworker pack --policy spread", log), 2, "it needs --mobile or --classify-by cell")
}

// The tests below follow the recipes of docs/stations.md.

func startRadio(t *testing.T, channels int) func(fields string, args ...any) codec.Event {
	return reporter(t, startAlone(t, "--mobile", "--policy=spread", "--drop-louder",
		fmt.Sprint("--max-bins=", channels)).URL)
}

func TestTheRecipeForAFadeMargin(t *testing.T) {
	t.Parallel()
	const signal, need, margin, noise = -100.0, -14.0, 3.0, -113.0
	report, users := startRadio(t, 1), 0
	for report(radioUser, fmt.Sprint(users), signal, min(need+margin, signal-noise)).Kind == codec.Assigned {
		users++
	}
	others := float64(users-1)*math.Pow(10, signal/10) + math.Pow(10, noise/10)
	if faded := signal - margin - 10*math.Log10(others); users < 2 || faded < need {
		t.Errorf("with %d users, one who fades has an SNR of %g dB", users, faded)
	}
	const weak = -126.0
	if e := startRadio(t, 1)(radioUser, "weak", weak, min(need+margin, weak-noise)); e.Kind != codec.Assigned {
		t.Errorf("a user with less than the margin to spare gets %+v", e)
	}
}

func TestTheRecipeForBarringAChannel(t *testing.T) {
	t.Parallel()
	const jammed = 12
	report, channels := startRadio(t, 3), []int{jammed, 17, 31}
	first := report(radioUser, "first", -100.0, -14.0)
	bar := report(`"id":"barred-12","w":1,"f":1`)
	channels[first.Bin], channels[bar.Bin] = channels[bar.Bin], channels[first.Bin]
	for i := range 100 {
		e := report(radioUser, fmt.Sprint(i), -127+float64(i%60), -14.0)
		if e.Kind == codec.Assigned && channels[e.Bin] == jammed {
			t.Fatalf("a user gets the jammed channel: %+v", e)
		}
	}
	if e := report(`"id":"barred-12"`); e.Kind != codec.Duplicate || channels[e.Bin] != jammed {
		t.Errorf("the bar's renewal gets %+v", e)
	}
}

func TestTheRecipeForKeepingChannels(t *testing.T) {
	t.Parallel()
	report := startRadio(t, 16)
	for i := range 400 {
		report(radioUser+`,"max_bins":14`, fmt.Sprint(i%300), -110+float64(i%37), -9.0)
	}
	// None of these can share a channel.
	ordinary := report(radioUser+`,"max_bins":14`, "ordinary", -100.0, 13.0)
	first, second := report(radioUser, "emergency", -100.0, 13.0), report(radioUser, "handover", -100.0, 13.0)
	if ordinary.Reason != codec.Blocked || first.Kind != codec.Assigned || second.Kind != codec.Assigned {
		t.Errorf("they get %+v, %+v and %+v", ordinary, first, second)
	}
}
