package main

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/files/chart"
	"github.com/fragpack/fragpack/internal/testkit/rig"
)

// fleet is a plain nats-server and some workers, by cell.
type fleet struct {
	*lab
	server  *rig.Cluster
	monitor string // the server's HTTP address
	workers []*rig.Process
}

// fleet returns once the workers have shared out the classes.
func (l *lab) fleet(size int, rules ...string) *fleet {
	l.clear()
	claimed, release := context.WithCancel(l.ctx)
	f := &fleet{lab: l, monitor: must(rig.FreeAddresses(claimed, 1))[0]}
	f.server = l.clusterWith(1, fmt.Sprintf("http: %q", f.monitor))
	l.cleanups = append(l.cleanups, release)
	for range size {
		f.workers = append(f.workers, l.worker(append(rules, "--classify-by=cell", "--nats-url", f.server.URL)...))
	}
	l.load(f.server.URL, "--rate 20k/s --hold 0 --cells 20000 --count 40000")
	return f
}

// usage is what a fleet has used.
type usage struct {
	bytes float64 // that the server has sent
	cpu   samples // microseconds, for each worker
}

func (f *fleet) usage() (u usage) {
	request := must(http.NewRequestWithContext(f.ctx, http.MethodGet, "http://"+f.monitor+"/varz", nil))
	response, err := http.DefaultClient.Do(request)
	check(err)
	defer response.Body.Close()
	var server struct {
		Bytes float64 `json:"out_bytes"`
	}
	check(json.UnmarshalRead(response.Body, &server))
	for _, w := range f.workers {
		u.cpu = append(u.cpu, float64(cpuTime(w).Microseconds()))
	}
	u.bytes = server.Bytes
	return u
}

// costs holds several runs' figures for a request.
type costs struct{ rate, bytes, cpu, busiest, p50 samples }

// measure adds the costs of a step, which returns how many requests were answered.
func (f *fleet) measure(c *costs, step func() (requests float64)) {
	before := f.usage()
	requests := step()
	after, all := f.usage(), 0.0
	for i := range after.cpu {
		after.cpu[i] = (after.cpu[i] - before.cpu[i]) / requests
		all += after.cpu[i]
	}
	c.bytes = append(c.bytes, (after.bytes-before.bytes)/requests)
	c.cpu, c.busiest = append(c.cpu, all), append(c.busiest, slices.Max(after.cpu))
}

// workers shows what more workers give, with and without stations that call beside a producer.
func workers(l *lab) {
	const length = 8 * time.Second
	sizes, mixes := []int{1, 2, 4, 8}, []string{"producer alone", "producer and calls", "calls alone"}
	results := make([][3]costs, len(sizes))
	for range *repeats {
		for i, size := range sizes {
			for mix := range mixes {
				f, c := l.fleet(size), &results[i][mix]
				f.measure(c, func() float64 { return f.drive(c, mix != 2, mix != 0, length) })
			}
		}
	}
	header("workers", "load", "requests a second", "bytes a request", "µs of all workers", "of the busiest",
		"calls' p50 ms")
	lines := chart.Lines{
		Title: "CPU time of the busiest worker", XLabel: "workers", YLabel: "microseconds a request",
		Series: []chart.Series{{Name: mixes[0]}, {Name: mixes[1]}},
	}
	for i, size := range sizes {
		lines.Steps = append(lines.Steps, fmt.Sprint(size))
		for mix, c := range results[i] {
			rate, p50 := commas(c.rate.median()), ""
			if mix > 0 {
				p50 = c.p50.spread(1)
			}
			if mix < len(lines.Series) {
				rate, lines.Series[mix].Values = c.rate.rate(), append(lines.Series[mix].Values, c.busiest.median())
			}
			row(fmt.Sprint(size), mixes[mix], rate, c.bytes.spread(0), c.cpu.spread(1), c.busiest.spread(2), p50)
		}
	}
	if *plot != "" {
		check(os.WriteFile(*plot, lines.SVG(), 0o600))
	}
}

// drive has loadgen send at full speed, or 50 stations share 500 calls a second, or both.
func (f *fleet) drive(c *costs, producer, stations bool, length time.Duration) (requests float64) {
	calling := func() samples { return nil }
	if stations {
		calling = f.startCalls(f.server.URL, 50, 500, length)
	}
	rate := 0.0
	if producer {
		r := f.load(f.server.URL, fmt.Sprint(flatOut, "--cells 5000 --duration ", length))
		requests, rate = float64(r.Answered), r.Rate
	}
	waits := calling()
	if stations {
		c.p50 = append(c.p50, waits.median())
	}
	c.rate = append(c.rate, rate+float64(len(waits))/length.Seconds())
	return requests + float64(len(waits))
}

// startCalls has some stations share a steady rate of `Client.Assign`, over 20,000 cells. The function
// that it returns waits for the calls, and gives their waits in milliseconds. Each must be answered.
func (l *lab) startCalls(url string, stations, rate int, length time.Duration) func() samples {
	clients := make([]*client.Client, stations)
	for i := range clients {
		clients[i] = l.client(url)
	}
	waits, began := make(samples, rate*int(length.Seconds())), time.Now()
	var calling sync.WaitGroup
	calling.Go(func() {
		for n := range waits {
			due := began.Add(time.Duration(n) * time.Second / time.Duration(rate))
			l.sleep(time.Until(due))
			calling.Go(func() {
				user := radioUser(fmt.Sprint(began.UnixMilli(), "-", n), fmt.Sprint("c", n%20_000))
				must(clients[n%stations].Assign(l.ctx, user))
				waits[n] = milliseconds(time.Since(due))
			})
		}
	})
	return func() samples {
		calling.Wait()
		return waits
	}
}

func radioUser(id, cell string) codec.Request {
	return codec.Request{ID: id, Cell: cell, SignalDBm: codec.Some(-95.0), MinSNRDB: codec.Some(-14.0)}
}

// manyClasses has 8 workers answer 2,500 requests a second in ever more classes, and then kills one.
func manyClasses(l *lab) {
	const length = 10 * time.Second
	header("classes", "calls' p50 ms", "p99 ms", "cores of the workers", "of the bus", "longest wait after a kill, ms")
	for _, count := range []int{16, 160, 1024, 4096} {
		var p50, p99, cores, busCores, longest samples
		for range *repeats {
			f := l.fleet(8, fmt.Sprint("--class-count=", count))
			url, c := f.server.URL, costs{}
			run := func(meanwhile func()) samples {
				finish := l.startLoad(url, fmt.Sprint("--rate 2k/s --hold 0 --cells 20000 --duration ", length))
				defer finish()
				calling := l.startCalls(url, 50, 500, length)
				meanwhile()
				return calling()
			}
			busBefore, began := cpuTime(f.server.Nodes[0]), time.Now()
			f.measure(&c, func() float64 {
				waits := run(func() {})
				p50, p99 = append(p50, waits.median()), append(p99, waits.quantile(0.99))
				return float64(time.Since(began).Microseconds())
			})
			cores = append(cores, c.cpu...)
			busCores = append(busCores, float64(cpuTime(f.server.Nodes[0])-busBefore)/float64(time.Since(began)))
			longest = append(longest, run(func() {
				l.sleep(2 * time.Second)
				f.workers[0].Stop(os.Kill)
			}).quantile(1))
		}
		row(commas(count), p50.spread(1), p99.spread(0), cores.spread(2), busCores.spread(2), longest.spread(0))
	}
}
