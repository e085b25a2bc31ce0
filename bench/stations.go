package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
)

// stations has many connections ask, each at its own Poisson times, beside loadgen's traffic.
func stations(l *lab) {
	const connections, length = 1000, 20 * time.Second
	header("calls", "answered", "most bytes an answer", "p50 ms", "p99 ms", "loadgen's p99 ms", "ratio")
	for range *repeats {
		url := l.alone("--classify-by=cell").URL
		calling := l.startStations(url, connections, length)
		finish := l.startLoad(url, fmt.Sprint("--rate 20k/s --cells 2000 --duration ", length))
		all := calling()
		waits := all.waits
		ours, theirs := waits.quantile(0.99), finish().Latency.P99
		row(commas(all.calls), commas(len(waits)), commas(all.bytes), fmt.Sprintf("%.1f", waits.median()),
			fmt.Sprintf("%.1f", ours), fmt.Sprintf("%.1f", theirs), fmt.Sprintf("%.2f", ours/theirs))
	}
}

type stationResult struct {
	calls int
	waits samples // in ms, from when each answered call was due
	bytes float64 // the most that any station received for each answer
}

// startStations gives each station a connection. The function that it returns waits for what they saw.
func (l *lab) startStations(url string, count int, length time.Duration) func() stationResult {
	conns, results := make([]*nats.Conn, count), make([]stationResult, count)
	for i := range conns {
		conns[i] = l.connect(url).Conn
	}
	var calling sync.WaitGroup
	began := time.Now()
	for i, conn := range conns {
		calling.Go(func() { results[i] = l.station(conn, i, began, length) })
	}
	return func() (all stationResult) {
		calling.Wait()
		for i, r := range results {
			all.calls, all.waits = all.calls+r.calls, append(all.waits, r.waits...)
			all.bytes = max(all.bytes, float64(conns[i].Stats().InBytes)/float64(max(len(r.waits), 1)))
		}
		return all
	}
}

// station assigns a user and releases it in turn, once a second on average.
func (l *lab) station(conn *nats.Conn, number int, began time.Time, length time.Duration) (r stationResult) {
	c, random := must(client.New(conn, "")), rand.New(rand.NewPCG(uint64(number), 8))
	defer c.Close()
	user := codec.Request{
		ID: "user", Cell: fmt.Sprint("station-", number), SignalDBm: codec.Some(-95.0), MinSNRDB: codec.Some(-14.0),
	}
	calls := []func(context.Context, codec.Request) (codec.Event, error){c.Assign, c.Release}
	for due := time.Duration(0); ; r.calls++ {
		due += time.Duration(random.ExpFloat64() * float64(time.Second))
		if due > length {
			return r
		}
		l.sleep(due - time.Since(began))
		ctx, cancel := context.WithTimeout(l.ctx, 15*time.Second)
		if _, err := calls[r.calls%2](ctx, user); err == nil {
			r.waits = append(r.waits, float64(time.Since(began)-due)/float64(time.Millisecond))
		}
		cancel()
	}
}

// state reads a million items of one class while that class answers other requests.
func state(l *lab) {
	url := l.alone("--classify-by=cell", "--class-count=1").URL
	l.load(url, flatOut+"--cells 10000 --count 1000000")
	c := must(client.New(l.connect(url).Conn, ""))
	defer c.Close()
	header("1,000 requests a second to the class", "p50 ms", "p99 ms", "longest, ms", "seconds to load the view")
	for range *repeats {
		for _, reading := range []bool{false, true} {
			finish, name, took := l.startLoad(url, "--rate 1k/s --duration 8s"), "alone", ""
			if reading {
				l.sleep(time.Second)
				began := time.Now()
				view := must(c.View(l.ctx, client.ViewOptions{}))
				name, took = "while "+thousands(float64(view.Len()))+" items are read",
					fmt.Sprintf("%.1f", time.Since(began).Seconds())
				view.Close()
			}
			r := finish().Latency
			row(name, fmt.Sprintf("%.1f", r.P50), fmt.Sprintf("%.1f", r.P99), fmt.Sprintf("%.1f", r.Max), took)
		}
	}
}
