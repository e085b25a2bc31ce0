//go:build unix

package test

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/fragpack/fragpack/internal/testkit"
)

// In this log a drives south, b falls silent and comes back, and c is not yet due at the end.
// No two of them fit in one bin.
var driveRows = []string{
	"0,a,north,3,4", "1,b,north,3,4", "2,c,north,3,4", "5,a,south,3,4", "9,c,north,3,4", "14,a,south,3,4",
	"15,c,north,3,4", "20,b,north,3,4", "23,a,south,3,4",
}

func driveLog(t *testing.T, name string, rows []string) string {
	return writeFile(t, name, "time_s,device,cell,w,f\n"+strings.Join(rows, "\n")+"\n")
}

type totals struct {
	Items    int `json:"items"`
	Released int `json:"released"`
	PeakBins int `json:"peak_bins"`
	Bins     int `json:"bins"`
}

func TestALogIsPlayedOnItsOwnClockInAnyOrder(t *testing.T) {
	t.Parallel()
	newestFirst := slices.Clone(driveRows)
	slices.Reverse(newestFirst)
	var byDevice []string
	for _, id := range []string{"a", "b", "c"} {
		others := func(row string) bool { return !strings.Contains(row, ","+id+",") }
		byDevice = append(byDevice, driveLog(t, id+".csv", slices.DeleteFunc(slices.Clone(driveRows), others)))
	}
	for notice, files := range map[string][]string{
		"as time": {driveLog(t, "log.csv", driveRows)}, "were reordered": {driveLog(t, "log.csv", newestFirst)},
		"3 files": byDevice,
	} {
		out := expect(t, command(t, "packworker pack --mobile --ttl 10s --pool -o json", files...), 0, notice)
		// A handover holds its old bin until it has the new one.
		if got := parse[totals](t, out); got != (totals{Items: 5, Released: 2, PeakBins: 4, Bins: 3}) {
			t.Errorf("%s: got %+v", notice, got)
		}
	}
	expect(t, command(t, "packworker compare --classify-by cell --updates --ttl 10s --pool", byDevice...), 0, "reordered")
	expect(t, command(t, "packworker pack --ttl 10s", writeFile(t, "f.csv", "w,f\n1,4\n")), 1, "--column time=NAME")
}

func TestEachCellIsSizedFromALog(t *testing.T) {
	t.Parallel()
	log := driveLog(t, "log.csv", driveRows)
	got := expect(t, command(t, "packworker cells --mobile --ttl 10s --max-bins 1,2 --blocking 25% -o csv", log), 0)
	const none = ",0.000000,0.000000,0"
	const want = "north,3,4,3,3,2s,0s,1.7,0,1,0,0.750000,0.250000,2" + none +
		",0.000000,0.388889,0,0.000000,0.388889,0\n" +
		"south,1,1,1,1,5s,0s,0.78,1,0,0,0.000000,0.000000,1" + none + none + none + "\n"
	if _, rows, _ := strings.Cut(got, "\n"); rows != want {
		t.Errorf("got\n%s", got)
	}
}

// No two devices fit in one bin, so the peak tells whether their times met.
func TestTimesWithNoDateAreLaidOutWithANotice(t *testing.T) {
	t.Parallel()
	const oneDay, midnight = "taken for those of one day", "taken to run through midnight"
	for _, c := range []struct {
		files, flags, notice string
		peak                 int
	}{
		{"07:00,a 14:00,a 20:00,a | 20:00,b", "", oneDay, 2},
		{"20:00,b | 07:00,a 14:00,a 20:00,a", "", oneDay, 2},
		{"00:05,b | 22:00,c | 22:30,a 00:05,a", "", midnight, 2},
		{"07:00,a 20:00,a 07:00,b 20:00,b", "", "--set date=", 1},
		{"07:00,a 20:00,a 07:00,b 20:00,b", "--set date=2026-01-01", "reordered", 2},
	} {
		var files []string
		for rows := range strings.SplitSeq(c.files, " | ") {
			files = append(files, writeFile(t, "log.csv", "time,id\n"+strings.ReplaceAll(rows, " ", "\n")))
		}
		run := command(t, "packworker pack --mobile --ttl 10s --set w=3 --set f=4 --pool -o json "+c.flags, files...)
		if got := parse[totals](t, expect(t, run, 0, c.notice)); got.PeakBins != c.peak {
			t.Errorf("%s: got %+v", c.files, got)
		}
	}
}

func TestTheWorkedExampleOfALogIsReal(t *testing.T) {
	t.Parallel()
	plot := writeFile(t, "cells.svg", "")
	out := expect(t, command(t, "packworker cells --mobile --ttl 3m --set min_snr_db=-6 --max-bins 4,6 --plot", plot,
		"../examples/drives.csv"), 0)
	if !strings.Contains(string(testkit.Must(os.ReadFile("../docs/logs.md"))), out) {
		t.Errorf("the docs do not show\n%s", out)
	}
	if !slices.Equal(testkit.Must(os.ReadFile(plot)), testkit.Must(os.ReadFile("../docs/cells.svg"))) {
		t.Error("the docs show another plot")
	}
}

func TestALogIsSentAtAMultipleOfItsPace(t *testing.T) {
	t.Parallel()
	url := startBus(t)
	startWorker(t, "--nats-url", url, "--mobile")
	out := expect(t, command(t, "loadgen --pace 50 -o json --nats-url", url, "--file", driveLog(t, "l.csv", driveRows)), 0)
	if rate := parse[struct{ Rate float64 }](t, out).Rate; rate <= 0 || rate > 3/(23./50) {
		t.Errorf("three devices in 23 s at 50 times the pace give a rate of %g", rate)
	}
	type event struct{ ID, Cell, Kind string }
	var kinds []string
	events := expect(t, command(t, "packworker tail --from-start --count 10 --nats-url", url), 0)
	for line := range strings.Lines(events) {
		if e := parse[event](t, line); e.ID == "a" && strings.HasSuffix(e.Cell, "north") {
			kinds = append(kinds, e.Kind)
		}
	}
	if !slices.Equal(kinds, []string{"assigned", "released"}) {
		t.Errorf("the device was not handed over:\n%s", events)
	}
}

func TestALogInManyFiles(t *testing.T) {
	t.Parallel()
	const cells = "packworker cells --mobile --ttl 60s --set min_snr_db=-14 -o csv "
	// Each is in a folder of its own.
	const phone = "time,cell,signal_dbm\n46084.375,hill,-90\n46084.3751,hill,-91\n"
	phones := []string{writeFile(t, "log.csv", phone), writeFile(t, "log.csv", phone)}
	expect(t, command(t, cells+"--id-from-file --unit time=serial", phones...), 0, "\nhill,2,2,2,1,2026-03-03T09:00:00Z")
	expect(t, command(t, cells+"--id-from-file", phones...), 0, "--unit time=serial")
	expect(t, command(t, cells+"--id-from-file --set id=a", phones...), 2, "give id twice")

	events := []string{
		writeFile(t, "1.json", `{"id":"a","battery":81}`), writeFile(t, "2.csv", "id,battery\na,81\n"),
		writeFile(t, "3.json", `{"time":5,"id":"a","rx":[{"gw":"dale","rssi":-99},{"gw":"hill","rssi":-90}]}`),
	}
	const paths = "--column cell=rx.*.gw --column signal_dbm=rx.*.rssi"
	expect(t, command(t, cells+"--skip-missing "+paths, events...), 0, "1 row passed over", "\nhill,1,")
	expect(t, command(t, "packworker pack --set min_snr_db=-14 --skip-missing "+paths, events...), 0,
		"the file is passed over")
	expect(t, command(t, cells+paths, events...), 1, "which is not there")
	for _, tool := range []string{cells, "packworker pack "} {
		expect(t, command(t, tool+"--skip-missing "+paths+"x", events...), 1, "which is not there")
	}
}
