package main

import (
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/human"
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
		row(human.Count(r.Rate), thousands(float64(r.Answered)/length.Seconds()), fmt.Sprintf("%.1f%%", 100*r.BlockedShare),
			fmt.Sprintf("%.1f%%", 100*float64(r.Moved)/float64(r.Updates)), human.Count(r.Expired),
			fmt.Sprintf("%.1f", r.Latency.P50), fmt.Sprintf("%.1f", r.Latency.P99),
			fmt.Sprintf("%.2f", float64(r.cpu+cpuTime(w))/float64(length)), fmt.Sprintf("%.0f", residentMiB(w)))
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
		human.Count(e.Seq-1-items), time.Since(began).Seconds())
}
