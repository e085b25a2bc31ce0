//go:build unix

package test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/fragpack/fragpack/internal/broker/membership"
	"github.com/fragpack/fragpack/internal/files"
	"github.com/fragpack/fragpack/internal/inspect/audit"
	"github.com/fragpack/fragpack/internal/inspect/status"
	"github.com/fragpack/fragpack/internal/testkit"
)

func TestTheDemoByCell(t *testing.T) {
	t.Parallel()
	expect(t, command(t,
		"packworker demo --classify-by cell --max-bins 4 --ttl 200ms --rate 2k/s --duration 1s --cells 5 --http off"), 0,
		"at most 4 bins a cell", "\nblocked ", "\nupdates ", "\nexpired ",
		"\nnot live ", "0 lost, 0 duplicated", "0 violations")
}

func TestANetworkFromTheCommandLine(t *testing.T) {
	t.Parallel()
	server := startAlone(t, "--classify-by=cell", "--max-bins=4", "--ttl=1h")
	d, at := testkit.At(t, server.URL), "--nats-url="+server.URL
	sent := runLoadgen(t, server.URL,
		"--rate 5k/s --count 3000 --hold 200ms --cells 30 --drift 4 --update-every 100ms --vanish 0.1")
	if min(sent.Blocked, sent.BlockedUpdates, sent.Moved, sent.Vanished) == 0 ||
		sent.BlockedShare != float64(sent.Blocked)/3000 ||
		sent.Answered != 3000+sent.Updates+sent.Releases || sent.Bins > 30*4 || sent.LowerBound > sent.Bins {
		t.Errorf("the run gives %+v", sent)
	}
	awaitPage(t, server.Dashboard+"metrics", 200, fmt.Sprintf("fragpack_moved_total %d\n",
		sent.Moved), "fragpack_expired_total 0",
		fmt.Sprintf(`fragpack_rejections_total{reason="blocked"} %d`, sent.Blocked+sent.BlockedUpdates),
		`fragpack_requests_total{kind="updated"}`)
	audited := parse[audit.Report](t, expect(t, command(t, "packworker verify -o json", at), 0))
	if audited.Bins != sent.Bins || audited.Events != sent.Answered {
		t.Errorf("the audit gives %+v after %+v", audited, sent)
	}

	// A recording is packed to the very same bins, though its blocked requests are left out.
	recording := writeFile(t, "events.jsonl",
		expect(t, command(t, fmt.Sprint("packworker tail --from-start --count ", sent.Answered), at), 0))
	packed := parse[struct{ Bins, Moved int }](t,
		expect(t, command(t, "packworker pack --classify-by cell --max-bins 4 -o json", recording), 0))
	if packed.Bins != sent.Bins || packed.Moved != int(sent.Moved) {
		t.Errorf("pack gives %+v after %+v", packed, sent)
	}

	cleaned := runLoadgen(t, server.URL, "--count 500 --rate max --hold 0 --cells 100 --release-at-end")
	report := parse[status.Report](t, expect(t, command(t, "packworker status -o json", at), 0))
	if cleaned.ReleasedAtEnd != 500-cleaned.Blocked || cleaned.Bins == 0 || report.LiveItems != audited.LiveItems {
		t.Errorf("%d items are live after %+v, and %d were before", report.LiveItems, cleaned, audited.LiveItems)
	}

	for i := range 1005 {
		d.Send(fmt.Sprintf(`{"id":%d,"cell":"\u001bfull","w":1,"f":1,"max_bins":5}`, i))
	}
	d.AwaitStatus(func(r status.Report) error { return testkit.Want(r.Requests == report.Requests+1005, "all answered") })
	text := strings.Join(strings.Fields(expect(t, command(t, "packworker status", at), 0)), " ")
	for _, table := range []string{"BUSIEST CELLS", "MOST BLOCKED CELLS"} {
		if !strings.Contains(text, table+` LIVE ITEMS BINS BLOCKED LATELY "\x1bfull" 5 5 of 5 1,000`) {
			t.Errorf("%s do not begin with the full one:\n%s", table, text)
		}
	}
	expect(t, command(t, "packworker lookup", at, "--cell", "\x1bfull"), 0, "bin 0 of class", "bin 4 of class", "EXPIRES")
	d.Send(`{"id":"free","cell":"\u001bfull","w":1,"f":1,"max_bins":0}`)
	awaitPage(t, server.Dashboard+"api/bins?cell=%1bfull", 200, `"live_items":6,"bins":6,"blocked":1000`)
}

func TestCellsAreRankedOverTheirClassesByFragility(t *testing.T) {
	t.Parallel()
	url := startAlone(t).URL
	d := testkit.At(t, url)
	d.Send(`[{"id":1,"cell":"deep","w":4,"f":4},{"id":2,"cell":"deep","w":4,"f":4},
		{"id":1,"cell":"wide","w":1,"f":1},{"id":2,"cell":"wide","w":1,"f":4},{"id":3,"cell":"wide","w":1,"f":9}]`)
	d.AwaitStatus(func(r status.Report) error {
		waiting := slices.ContainsFunc(r.Classes, func(c status.Class) bool { return c.State != membership.Active })
		return testkit.Want(r.Requests == 5 && !waiting, "all answered")
	})
	busiest := parse[status.Report](t, expect(t, command(t, "packworker status -o json --nats-url", url), 0)).Cells.Busiest
	if len(busiest) != 2 || busiest[0].Cell != "wide" || busiest[0].Bins != 3 || busiest[1].Class != 3 {
		t.Errorf("the busiest are %+v", busiest)
	}
	expect(t, command(t, "loadgen --drift 3 --nats-url", url), 1, "--classify-by cell")
}

func TestCompareSizesACell(t *testing.T) {
	t.Parallel()
	calls := writeFile(t, "calls.csv", "op,id,w,f\n,a,2,4\n,b,2,4\n,c,3,4\nupdate,b,3,4\n,d,4,4\nrelease,c\n,e,3,4\n")
	got := parse[files.Comparison](t,
		expect(t, command(t, "packworker compare -o json --policy first-fit --r 2 --max-bins 1,2,4", calls), 0))
	var rows []string
	for _, r := range got.Results {
		rows = append(rows, fmt.Sprint(r.ClassifyBy, " ", r.MaxBins, r.Bins, r.BlockedShare, r.BlockedUpdates))
	}
	if want := "fragility 0 4 0 0, cell 0 4 0 0, cell 1 1 0.6 1, cell 2 2 0.2 1, cell 4 4 0 0"; strings.Join(rows,
		", ") != want || got.LowerBound != 3 {
		t.Errorf("got %q and a bound of %d, want %q", rows, got.LowerBound, want)
	}
	expect(t, command(t, "packworker compare --max-bins 2", calls), 0, "blocked at max-bins=2",
		"20.00% (1); updates 100.00%", "Recommendation: --classify-by cell")
	alone := writeFile(t, "alone.csv", "id,w,f\na,1,4\n")
	expect(t, command(t, "packworker compare --mobile", alone), 0, "Recommendation: --mobile", "with 1 bin.")
	timed := writeFile(t, "timed.csv", "time,id,w,f\n0,a,1,4\n")
	expect(t, command(t, "packworker cells --mobile -o csv", timed), 0, "under_snr,no_channel")
	growing := writeFile(t, "growing.csv", "op,id,w,f\n,a,1,10\n,b,1,10\nupdate,a,9,10\nupdate,b,9,10\n")
	expect(t, command(t, "packworker compare --classify-by fragility", growing), 0, "fewer than 2 bins", "rejects updates")
	expect(t, command(t, "packworker pack --classify-by cell --max-bins 2 -o csv", calls), 1,
		"calls.csv:5: blocked", "calls.csv:6: blocked")
}

func TestTheDashboardOfANetwork(t *testing.T) {
	t.Parallel()
	w := startAlone(t, "--classify-by=cell", "--max-bins=16", "--ttl=1h")
	runLoadgen(t, w.URL, "--rate max --count 3000 --hold 0 --cells 200")
	const hostile = `<img src=x onerror="document.title='run'">`
	d := testkit.At(t, w.URL)
	for i := range 4 {
		d.Send(fmt.Sprintf(`{"id":%d,"cell":%q,"w":3,"f":4,"max_bins":3}`, i, hostile))
	}
	b := openBrowser(t, w.Dashboard)
	b.sees("by cell · at most 16 bins a cell")
	b.await(`document.getElementById("cell-totals").textContent`, " of 16.")
	b.await(`document.querySelectorAll("#stacks .room, #stacks .free").length + " " + (document.querySelector("#stacks .free") !== null)`, "16 true")
	b.picture("cells")
	b.do(chromedp.Click("#most-blocked td.number"))
	b.sees("Bins in use: 3 of 3. 3 live items; 1 blocked since ")
	b.await(`[document.title, document.images.length, document.getElementById("cell").value]`, "fragpack,0,"+hostile)
}
