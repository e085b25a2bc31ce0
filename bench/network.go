package main

import (
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/testkit/rig"
)

const (
	cellRules = "--classify-by cell --max-bins 16 --ttl 30s"
	cellUsers = "--rate 50k/s --cells 5000 --drift 3 --vanish 0.05"
)

// network runs 5,000 cells under every rule that classifying by cell allows.
func network(l *lab) {
	header("arrivals a second", "requests a second", "blocked", "moved",
		"expired", "p50 ms", "p99 ms", "cores", "memory, MiB")
	for range *repeats {
		const length = time.Minute
		w := l.alone(strings.Fields(cellRules)...)
		r := l.load(w.URL, fmt.Sprint(cellUsers, " --duration ", length))
		row(commas(r.Rate), thousands(float64(r.Answered)/length.Seconds()), fmt.Sprintf("%.1f%%", 100*r.BlockedShare),
			fmt.Sprintf("%.1f%%", 100*float64(r.Moved)/float64(r.Updates)), commas(r.Expired),
			fmt.Sprintf("%.1f", r.Latency.P50), fmt.Sprintf("%.1f", r.Latency.P99),
			fmt.Sprintf("%.2f", float64(r.cpu+cpuTime(w))/float64(length)), fmt.Sprintf("%.0f", residentMiB(w)))
	}
}

// mobile takes turns with plain packing by cell, which has updates in the place of reports, and no handovers.
func mobile(l *lab) {
	const length = "--duration 20s"
	var plain, moving, spreading figures
	for range *repeats {
		w := l.alone(strings.Fields(cellRules)...)
		plain.add(w, l.load(w.URL, cellUsers+" "+length))
		w = l.alone(strings.Fields(cellRules + " --mobile")...)
		moving.add(w, l.load(w.URL, cellUsers+" --cell-time 30s "+length))
		if *commit == "" {
			w = l.alone(strings.Fields(cellRules + " --mobile --policy spread --drop-louder")...)
			spreading.add(w, l.load(w.URL, cellUsers+" --cell-time 30s "+length))
		}
	}
	printFigureNames("load", "rules")
	plain.print("updates", "by cell")
	moving.print("reports and handovers", "--mobile")
	if *commit == "" {
		spreading.print("reports and handovers", "and spread, drop-louder")
	}
}

// ruleChange changes the rules of a million live items under load. Each figure is of a second of its own.
func ruleChange(l *lab) {
	const second = "--rate 50k/s --cells 5000 --duration 1s"
	header("change", "ms until every class has it", "p99 ms before", "p99 ms across it")
	changes := []struct {
		name string
		edit func(*config.Rules)
	}{
		{"--ttl 1h, from none", func(r *config.Rules) { r.TTL = config.Duration(time.Hour) }},
		{"--ttl 30m", func(r *config.Rules) { r.TTL /= 2 }},
		{"--max-bins 30 --policy first-fit", func(r *config.Rules) { r.MaxBins, r.Policy = 30, fit.FirstFit }},
		{"--mobile", func(r *config.Rules) { r.Mobile, r.MoveGain, r.PauseTTL = true, config.MobileRules().MoveGain, true }},
	}
	took, before, across := make([]samples, len(changes)), make([]samples, len(changes)), make([]samples, len(changes))
	for range *repeats {
		url := l.alone("--classify-by=cell").URL
		l.load(url, flatOut+"--cells 10000 --count 1000000")
		b := l.connect(url)
		operator, s := must(client.New(b.Conn, "")), must(store.Open(l.ctx, b))
		l.sleep(3 * time.Second) // for the snapshots and the trimming of that burst
		for i, change := range changes {
			before[i] = append(before[i], l.load(url, second).Latency.P99)
			finish := l.startLoad(url, second)
			l.sleep(400 * time.Millisecond)
			began := time.Now()
			_, _, err := operator.SetRules(l.ctx, change.edit)
			check(err)
			l.awaitRules(s)
			took[i], across[i] = append(took[i], time.Since(began).Seconds()*1000), append(across[i], finish().Latency.P99)
		}
	}
	for i, change := range changes {
		row(change.name, took[i].spread(0), before[i].spread(0), across[i].spread(0))
	}
}

// awaitRules returns once every class has committed on the latest rules.
func (l *lab) awaitRules(s *store.Store) {
	changed := must(s.History(l.ctx)).Latest().Time.UnixMilli()
	for class := range s.Settings.Rules.ClassCount {
		for must(s.Assignments.LastCommit(l.ctx, core.Class(class))).Effective.Changed != changed {
			l.sleep(10 * time.Millisecond)
		}
	}
}

// expiry has a million items of one class pass their deadlines while no worker
// runs, so that one request meets them all.
func expiry(l *lab) {
	const items, ttl = 1_000_000, 30 * time.Second
	url := l.cluster(1).URL
	start := func() *rig.Process {
		return l.worker("--nats-url", url, "--node=only", "--classify-by=cell", "--class-count=1", "--ttl", ttl.String())
	}
	w, b := start(), l.connect(url)
	l.load(url, fmt.Sprint(flatOut, "--cells 5000 --count ", items))
	w.Stop(os.Interrupt)
	l.sleep(ttl)
	c, began := must(client.New(b.Conn, b.Namespace)), time.Now()
	defer c.Close()
	start()
	e := must(c.Assign(l.ctx, codec.Request{ID: "probe", W: 1, F: 1}))
	fmt.Printf("A worker recovered, expired %s items together and answered the next request in %.1f s.\n",
		commas(e.Seq-1-items), time.Since(began).Seconds())
}

// figures is what several runs of one build gave.
type figures struct{ rate, p50, p99, cpu, loadCPU, memory samples }

func (f *figures) add(w *rig.Process, r result) {
	f.rate, f.p50, f.p99 = append(f.rate, r.Rate), append(f.p50, r.Latency.P50), append(f.p99, r.Latency.P99)
	f.cpu, f.loadCPU = append(f.cpu, r.perRequest(cpuTime(w))), append(f.loadCPU, r.perRequest(r.cpu))
	f.memory = append(f.memory, memoryMiB(w, "VmHWM"))
}

func (f *figures) print(name, build string) {
	row(name, build, f.rate.rate(), f.p50.spread(1), f.p99.spread(1), f.cpu.spread(1), f.loadCPU.spread(1),
		f.memory.spread(0))
}

func printFigureNames(first, second string) {
	header(first, second, "arrivals a second", "p50 ms", "p99 ms",
		"worker's µs of CPU a request", "loadgen's", "worker's peak MiB")
}
