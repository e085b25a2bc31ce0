//go:build unix

package test

import (
	"encoding/xml"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/files"
	"github.com/fragpack/fragpack/internal/inspect/status"
	"github.com/fragpack/fragpack/internal/loadgen"
	"github.com/fragpack/fragpack/internal/testkit"
	"github.com/fragpack/fragpack/internal/testkit/rig"
)

func TestUsage(t *testing.T) {
	t.Parallel()
	for _, name := range []string{
		"", "demo", "serve", "tail", "sink", "consumers", "verify", "status", "lookup", "pack", "compare",
		"backup", "restore", "remove", "classes",
	} {
		expect(t, command(t, "packworker "+name+" --help"), 0, "Examples:")
	}
	expect(t, command(t, "loadgen --help"), 0, "Examples:")
	expect(t, command(t, "packworker --version"), 0, "packworker version")
	expect(t, command(t, "packworker completion bash"), 0, "complete")
	for line, want := range map[string]string{
		"packworker frobnicate":                                     "unknown command",
		"packworker --r 1":                                          "must be greater than 1",
		"packworker serve --r 1.01":                                 "over the limit of 4096",
		"packworker serve --http off --listen 0.0.0.0:0":            "without authentication",
		"packworker serve --nats-url nats://localhost --listen :0":  "drop one side",
		"packworker serve --max-bins 16":                            "needs --classify-by cell",
		"packworker demo --classify-by cell --r 2":                  "leave r out",
		"packworker pack --pause-ttl x":                             "unknown flag",
		"packworker compare --classify-by fragility --max-bins 8 x": "needs --classify-by cell",
		"loadgen --vanish 5":                                        "a share from 0 to 1",
		"packworker pack":                                           "name a file",
		"packworker compare --policy no-such-fit x":                 "there is no policy",
		"packworker compare --plot data.csv more.csv":               "ends in .svg",
		"packworker lookup":                                         "give an id",
		"packworker status --output yaml":                           "choose one of text, json",
		"loadgen --rate fast":                                       "is not a rate",
		"loadgen --workload nice":                                   "there is no workload",
	} {
		expect(t, command(t, line), 2, want)
	}
}

func TestWithNothingToReach(t *testing.T) {
	t.Parallel()
	for _, url := range []string{testkit.New(t).URL, testkit.Must(rig.FreeAddresses(t.Context(), 1))[0]} {
		for _, line := range []string{"loadgen", "packworker tail", "packworker status"} {
			expect(t, command(t, line, "--nats-url", url), 1, "packworker serve")
		}
	}
}

func TestDemo(t *testing.T) {
	t.Parallel()
	expect(t, command(t, "packworker demo --rate 2k/s --duration 500ms --http 127.0.0.1:0"), 0,
		"Dashboard: http://127.0.0.1:", "0 lost, 0 duplicated", "0 violations")
}

func TestADeploymentFromTheCommandLine(t *testing.T) {
	t.Parallel()
	server := startAlone(t)
	d, at := testkit.At(t, server.URL), "--nats-url="+server.URL
	testkit.Check(t,
		d.Conn.Publish("pack.arrivals", []byte(`[{"id":"a\u001b[2J","w":1,"f":4},{"id":"b","w":2,"f":5},{"id":"c"}]`)))
	d.AwaitEvents(3)

	expect(t, command(t, "packworker tail --from-start --durable d --count 1 --classes 3", at), 0,
		`{"kind":"assigned","seq":1,"id":"a\u001b[2J","class":3,"bin":0,"w":1,"f":4,"time":"2`)
	expect(t, command(t, "packworker tail --from-start --durable d --count 1 --classes 3", at), 0, `"seq":2`)
	expect(t, command(t, "packworker lookup b", at), 0, `"b" is in bin 0 of class 3`, `"a\x1b[2J"`)
	expect(t, command(t, "packworker lookup --class 3 --bin 0 -o json", at), 0, `"load":3,"limit":4,"count":2`)
	expect(t, command(t, "packworker lookup b --cell north", at), 1, "no live item")
	expect(t, command(t, "packworker status", at), 0, "3.375 to 5.062")
	report := parse[status.Report](t, expect(t, command(t, "packworker status --output json", at), 0))
	if c := report.Classes; len(c) != 1 || c[0].Class != 3 || c[0].Owner == "" ||
		c[0].LiveItems != 2 || c[0].Bins != 1 || c[0].Lag != 0 {
		t.Errorf("the status is %+v", report)
	}
	expect(t, command(t, "packworker verify", at), 0, "ok: 3 events")
	testkit.Must(d.JS.Publish(t.Context(), "pack.assignments.3",
		[]byte(`[{"kind":"assigned","seq":3,"id":"z","class":3,"bin":0,"w":2,"f":4}]`)))
	expect(t, command(t, "packworker verify", at), 1, "class 3, event 3: bin 0")
	if ended := server.Stop(syscall.SIGTERM); !ended.Success() {
		t.Errorf("SIGTERM gives %s", ended)
	}
}

func runLoadgen(t *testing.T, url, line string, args ...string) loadgen.Report {
	t.Helper()
	return parse[loadgen.Report](t, expect(t, command(t, "loadgen --output json --nats-url "+url+" "+line, args...), 0))
}

func TestLoadgenRunsDoNotCollide(t *testing.T) {
	t.Parallel()
	url := startAlone(t).URL
	first := runLoadgen(t, url, "--rate 20k/s --count 3000 --hold 100ms --cells 3")
	second := runLoadgen(t, url, "--rate 20k/s --count 3000 --hold 100ms --cells 3 --batch 1")
	if first.Releases == 0 || first.Answered != 3000+first.Releases || first.Rejected > 0 ||
		first.Bins < first.LowerBound || first.LowerBound == 0 {
		t.Errorf("the first run gives %+v", first)
	}
	if second.Answered != first.Answered || second.Bins != first.Bins {
		t.Errorf("the same seed gives %+v, then %+v", first, second)
	}
}

func TestLoadgenReportsAfterCtrlC(t *testing.T) {
	t.Parallel()
	url := startAlone(t).URL
	p := start(t, command(t, "loadgen --duration 0 -o json --nats-url", url))
	testkit.At(t, url).AwaitEvents(100)
	if ended, report := p.Stop(os.Interrupt), parse[loadgen.Report](t, p.Stdout.String()); !ended.Success() ||
		report.Answered < 100 || report.Lost > 0 {
		t.Errorf("%s, with %+v", ended, report)
	}
}

func TestLoadgenCountsWhatIsNeverAnswered(t *testing.T) {
	t.Parallel()
	expect(t, command(t, "loadgen --count 5 --hold 0 --timeout 300ms --nats-url", startAlone(t, "--classes=99").URL),
		1, "5 lost", "packworker status")
}

func TestAdversariesOverTheBus(t *testing.T) {
	t.Parallel()
	url := testkit.New(t).URL
	type game struct {
		r             string
		policy        fit.Policy
		workload      string
		bins, optimum int
	}
	games := []game{
		{"inf", fit.FirstFit, "any-fit", 800, 101}, {"inf", fit.BestFit, "any-fit", 800, 101},
		{"2", fit.FirstFit, "any-fit", 101, 101},
		{"2", fit.NextFit, "next-fit", 400, 101}, {"inf", fit.FirstFit, "lower-bound", 160, 80},
	}
	for _, policy := range fit.Policies() {
		if policy != fit.Spread { // which is only by cell
			games = append(games, game{"1.5", policy, "lower-bound", 80, 40})
		}
	}
	for i, g := range games {
		t.Run(fmt.Sprint(g.workload, " against ", g.policy, " at ", g.r), func(t *testing.T) {
			t.Parallel()
			namespace := fmt.Sprint("--namespace=game", i)
			w := startWorker(t, "--nats-url", url, namespace, "--r", g.r, "--policy", string(g.policy))
			if got := runLoadgen(t, url, namespace, "--workload", g.workload); got.Bins != g.bins ||
				got.Optimum != g.optimum || got.Ratio != float64(g.bins)/float64(g.optimum) {
				t.Errorf("%+v gives %+v", g, got)
			}
			w.Stop(os.Kill)
		})
	}
}

func TestAPublicInstanceOverTheBus(t *testing.T) {
	t.Parallel()
	dir := testkit.Instances(t)
	table := strings.Fields(string(testkit.Must(os.ReadFile(filepath.Join(dir, "expected.csv")))))
	row := strings.Split(table[len(table)-1], ",")
	want, url := row[slices.Index(strings.Split(table[0], ","), "first-fit_r1.5")], startAlone(t).URL
	for range 2 {
		got := runLoadgen(t, url, "--file", filepath.Join(dir, "instances", row[0]+".BPPFI"))
		if fmt.Sprint(got.Bins) != want {
			t.Errorf("%s takes %d bins, want %s", row[0], got.Bins, want)
		}
	}
}

const someRows = "id,w,f,op\n=cmd(),2,4\nb,2,4\nheavy,9,4\nc,x,4\nd,2,4\nb,,4,release\n"

func TestPackAndLoadgenAgreeOnAFileWithBadRows(t *testing.T) {
	t.Parallel()
	path := writeFile(t, "rows.csv", someRows)
	faults := []string{"rows.csv:4: infeasible: weight 9 exceeds fragility 4", `rows.csv:5: invalid: w is "x"`}
	expect(t, command(t, "loadgen -o json --nats-url", startAlone(t).URL, "--file", path),
		1, append(faults, `"bins":2,"lower_bound":1`)...)
	got := parse[struct {
		Items, Bins int
		LowerBound  int `json:"lower_bound"`
		Events      []struct{ Kind string }
	}](t, expect(t, command(t, "packworker pack -o json", path), 1, faults...))
	if got.Items != 3 || got.Bins != 2 || got.LowerBound != 1 || len(got.Events) != 6 || got.Events[5].Kind != "released" {
		t.Errorf("pack gives %+v", got)
	}
	again := command(t, "packworker pack -o json")
	again.Stdin = strings.NewReader(expect(t, command(t, "packworker pack -o csv", path),
		1, ",assigned,'=cmd(),,3,0,2,4,"))
	expect(t, again, 0, `"id":"=cmd()"`, `"items":3,"released":1,"rejected":0,"bins":2`)
}

func TestCtrlCEndsAPipeThatStaysOpen(t *testing.T) {
	t.Parallel()
	for _, line := range []string{
		"packworker pack -o json -", "loadgen -o json --file - --nats-url " + startAlone(t).URL,
	} {
		cmd := command(t, line)
		pipe := testkit.Must(cmd.StdinPipe())
		p := start(t, cmd)
		testkit.Must(fmt.Fprint(pipe, "w,f\n9,4\n", strings.Repeat("1,4\n", 50_000), "1,"))
		await(t, p, &p.Stderr, "standard input:2: infeasible")
		p.Stop(os.Interrupt)
		if parse[struct{ Rejected, Bins int }](t, p.Stdout.String()).Rejected != 1 {
			t.Errorf("%s ends with %.300s", line, &p.Stderr)
		}
	}
}

func TestTailFeedsCompare(t *testing.T) {
	t.Parallel()
	url := startAlone(t).URL
	sent := runLoadgen(t, url, "--rate max --count 3000 --hold 0")
	recording := writeFile(t,
		"events.jsonl", expect(t, command(t, "packworker tail --from-start --count 3000 --nats-url", url), 0))
	chart := filepath.Join(t.TempDir(), "bins.svg")
	got := parse[files.Comparison](t,
		expect(t, command(t, "packworker compare -o json --r 1.5,2 --plot", chart, recording), 0))
	beaten := slices.ContainsFunc(got.Results, func(r files.Result) bool { return r.Bins < got.Recommended.Bins })
	if got.Items != 3000 || len(got.Results) != 18 || got.Results[0].Bins != sent.Bins ||
		beaten || !slices.Contains(got.Results, got.Recommended) {
		t.Errorf("the bus used %d bins, and compare gives %+v", sent.Bins, got)
	}
	var image struct {
		Lines []struct{} `xml:"g>polyline"`
	}
	if err := xml.Unmarshal(testkit.Must(os.ReadFile(chart)), &image); err != nil || len(image.Lines) != 6 {
		t.Errorf("the chart has %d lines: %v", len(image.Lines), err)
	}
	lines := strings.Split(strings.TrimSpace(expect(t, command(t, "packworker compare --r 1.5,2", recording), 0)), "\n")
	if last := lines[len(lines)-1]; !strings.HasPrefix(last, "Recommendation: --") ||
		!strings.Contains(last, "--policy "+string(got.Recommended.Policy)) ||
		strings.Contains(last, "--r "+got.Recommended.R.String()) == (got.Recommended.ClassifyBy == config.ByCell) {
		t.Errorf("compare ends with %q", lines[len(lines)-1])
	}
}

func TestALogOfMeasurementsIsPackedAsItStands(t *testing.T) {
	t.Parallel()
	// Device b is blocked at first, so its second row is an arrival and only its third an update.
	path := writeFile(t, "drive.csv",
		"Time,UE ID,Cell ID,RSRP\n1,a,7,-60\n2,b,7,-110\n3,a,7,-108\n4,b,7,-109\n5,b,7,-108\n")
	flags := []string{"--column=signal_dbm=RSRP", "--set=min_snr_db=-14"}
	expect(t, command(t, "packworker pack "+path, flags...), 1, `not used: "Time"`, "--classify-by cell --updates")
	flags = append(flags, "--updates")
	expect(t, command(t, "packworker pack "+path, flags...), 2, "--updates needs --classify-by cell")
	expect(t, command(t, "packworker pack -o json --classify-by=cell --max-bins=1 "+path, flags...),
		1, `"items":2`, `"updated":2`, `"blocked":1`)
	expect(t, command(t, "packworker compare -o json "+path, flags...), 0, `"updated":3`)
	url := startAlone(t, "--classify-by=cell", "--max-bins=1").URL
	expect(t, command(t, "loadgen --file "+path+" --nats-url "+url, flags...), 1,
		"drive.csv:3: blocked", "rows rejected: 1;", "updates   2 sent")
	expect(t, command(t, "packworker pack", writeFile(t, "none.csv", "w,f\n9,4\n")), 1, "none was packed")
}

func TestClassesNamesThoseThatUsersGet(t *testing.T) {
	t.Parallel()
	url := startAlone(t).URL
	classOf := func(signal, snr float64) int {
		request := fmt.Appendf(nil, `{"id":"%g","signal_dbm":%[1]g,"min_snr_db":%g}`, signal, snr)
		reply := testkit.Must(testkit.At(t, url).Conn.Request("pack.ask", request, testkit.Timeout))
		return parse[[]codec.Event](t, string(reply.Data))[0].Class.Value
	}
	// Below -131 dBm nobody reaches even the least SNR.
	expect(t, command(t, "packworker classes --signal-dbm=-150..-80 --min-snr-db=-18..-5"), 0,
		fmt.Sprintf("all         %d..%d\n", classOf(-131, -18), classOf(-80, -18)), "none")
	expect(t, command(t, "packworker classes --signal-dbm=-100 --min-snr-db=-18..-5"), 0,
		fmt.Sprintf("%d..%d\n", classOf(-100, -5), classOf(-100, -18)))
	expect(t, command(t, "packworker classes --mobile --cell north"), 0, `"north"  4`)
	expect(t, command(t, "packworker classes --signal-dbm=-80..-90 --min-snr-db=0"), 2, "like -120..-80")
	expect(t, command(t, "packworker classes --mobile --signal-dbm=-80"), 2, "--cell")
}
