package main

import (
	"fmt"
	"math"
	"os"
	"strings"
	"time"

	"github.com/fragpack/fragpack/internal/files/chart"
	"github.com/fragpack/fragpack/internal/testkit/rig"
)

const flatOut = "--rate max --hold 0 "

// contender is one way to measure a rate.
type contender struct {
	name    string
	measure func() float64
}

// race takes turns among the contenders, so that a slow minute costs all alike.
func race(contenders []contender) []samples {
	results := make([]samples, len(contenders))
	for range *repeats {
		for i, c := range contenders {
			results[i] = append(results[i], c.measure())
		}
	}
	return results
}

func (l *lab) rateAlone(serveArgs, loadArgs string) func() float64 {
	return func() float64 { return l.load(l.alone(strings.Fields(serveArgs)...).URL, flatOut+loadArgs).Rate }
}

func throughput(l *lab) {
	const length = "--duration 8s"
	contenders := []contender{
		{"A: single messages, no consumer", func() float64 { return singleMessages(l) }},
		{"B: the three hops, nothing decoded or packed", func() float64 { return ceiling(l) }},
		{"fragpack, default settings", l.rateAlone("", length)},
		{"`--batch 1`", l.rateAlone("", length+" --batch 1")},
		{"`--sync-interval always`", l.rateAlone("--sync-interval always", length)},
		{"`--replicas 3`, with three servers", func() float64 {
			url := l.cluster(3).URL
			l.worker("--replicas=3", "--nats-url", url)
			return l.load(url, flatOut+length).Rate
		}},
	}
	results := race(contenders)
	header("", "per second", "× A", "× B")
	for i, r := range results {
		row(contenders[i].name, r.rate(), fmt.Sprintf("%.2f", r.median()/results[0].median()),
			fmt.Sprintf("%.2f", r.median()/results[1].median()))
	}
}

func latency(l *lab) {
	lines := chart.Lines{
		Title: "Latency against offered rate, with releases", XLabel: "arrivals a second", YLabel: "milliseconds",
		Series: []chart.Series{{Name: "p50"}, {Name: "p99"}, {Name: "p99.9"}},
	}
	const length = 15 * time.Second
	lines.Steps = []string{"1k", "10k", "25k", "50k", "100k"}
	percentiles, cores := make([][3]samples, len(lines.Steps)), make([]samples, len(lines.Steps))
	for range *repeats {
		for step, rate := range lines.Steps {
			w := l.alone()
			r := l.load(w.URL, fmt.Sprintf("--rate %s --duration %s", rate, length))
			for i, ms := range []float64{r.Latency.P50, r.Latency.P99, r.Latency.P999} {
				percentiles[step][i] = append(percentiles[step][i], ms)
			}
			cores[step] = append(cores[step], float64(r.cpu+cpuTime(w))/float64(length))
		}
	}
	header("arrivals offered", "p50 ms", "p99 ms", "p99.9 ms", "cores in use")
	for step, rate := range lines.Steps {
		cells := []string{rate + "/s"}
		for i, ms := range percentiles[step] {
			cells, lines.Series[i].Values = append(cells, ms.spread(1)), append(lines.Series[i].Values, ms.median())
		}
		row(append(cells, cores[step].spread(2))...)
	}
	if *plot != "" {
		check(os.WriteFile(*plot, lines.SVG(), 0o666))
	}
}

func scale(l *lab) {
	const count = "--count 1000000 "
	contenders := []contender{
		{"1 million live items, r = 1.5 (some 40 classes), 1 cell", l.rateAlone("", count)},
		{"10 million live items", l.rateAlone("", "--count 10000000")},
		{"r = 1.04 (some 400 classes)", l.rateAlone("--r 1.04", count)},
		{"10 cells", l.rateAlone("", count+"--cells 10")},
		{"100 cells", l.rateAlone("", count+"--cells 100")},
		{"1,000 cells", l.rateAlone("", count+"--cells 1000")},
	}
	results := race(contenders)
	header("", "arrivals a second", "× the first")
	for i, r := range results {
		row(contenders[i].name, r.rate(), fmt.Sprintf("%.2f", r.median()/results[0].median()))
	}
}

func cpuCosts(l *lab) {
	header("µs of CPU a request", "partitioner", "packers", "bus", "loadgen")
	for _, args := range []string{flatOut + "--count 2000000", "--rate 50k/s --duration 20s"} {
		c := l.cluster(1)
		processes := []*rig.Process{
			l.worker("--nats-url", c.URL, "--classes=999"),
			l.worker("--nats-url", c.URL, "--partitioner=false"), c.Nodes[0],
		}
		r := l.load(c.URL, args)
		each := func(cpu time.Duration) string { return fmt.Sprintf("%.1f", r.perRequest(cpu)) }
		row("`"+args+"`", each(cpuTime(processes[0])), each(cpuTime(processes[1])), each(cpuTime(processes[2])), each(r.cpu))
	}
}

// idle adds up the bus and the workers. Beyond the first, each worker also probes the next.
func idle(l *lab) {
	const classes, idleTime = 100, 10 * time.Second
	header("workers, one of which has the bus", "% of a core, in all")
	for _, count := range []int{1, 2, 4} {
		workers := []*rig.Process{l.alone("--r=2")}
		for len(workers) < count {
			workers = append(workers, l.worker("--nats-url", workers[0].URL))
		}
		b := l.connect(workers[0].URL)
		for class := range classes {
			must(b.JS.Publish(l.ctx, b.Subject("arrivals"), fmt.Appendf(nil, `{"id":1,"w":1,"f":%g}`, math.Ldexp(1, class))))
		}
		used := func() (total time.Duration) {
			for _, w := range workers {
				total += cpuTime(w)
			}
			return total
		}
		l.sleep(idleTime)
		var shares samples
		for range *repeats {
			before := used()
			l.sleep(idleTime)
			shares = append(shares, 100*float64(used()-before)/float64(idleTime))
		}
		row(fmt.Sprint(count), shares.spread(1))
	}
}
