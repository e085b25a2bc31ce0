package main

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/fragpack/fragpack/internal/testkit/rig"
)

// failover strikes one worker of two, and takes the longest that any station waits. The
// server has its default pings, so a frozen worker stays in the queue group throughout.
func failover(l *lab) {
	const stationCount, length, strikeAt = 500, 9 * time.Second, 3 * time.Second
	header("a worker gets", "longest wait of a station, ms", "of loadgen, ms", "calls that failed")
	for _, c := range []struct {
		name   string
		worker int // the first has the partitioner
		signal os.Signal
	}{
		{"SIGKILL, with the partitioner", 0, syscall.SIGKILL}, {"SIGKILL, without it", 1, syscall.SIGKILL},
		{"SIGTERM, with the partitioner", 0, syscall.SIGTERM}, {"SIGSTOP, with the partitioner", 0, syscall.SIGSTOP},
	} {
		var stations, producer samples
		failed := 0
		for range *repeats {
			url, workers := l.twoWorkers("--classify-by=cell")
			calling := l.startStations(url, stationCount, length)
			finish := l.startLoad(url, fmt.Sprint("--rate 20k/s --cells 2000 --duration ", length))
			l.sleep(strikeAt)
			check(workers[c.worker].Signal(c.signal))
			seen := calling()
			stations, producer = append(stations, seen.waits.quantile(1)), append(producer, finish().Latency.Max)
			failed += seen.calls - len(seen.waits)
		}
		row(c.name, stations.spread(0), producer.spread(0), commas(failed))
	}
}

func (l *lab) twoWorkers(rules ...string) (url string, workers [2]*rig.Process) {
	url = l.cluster(1).URL
	for i := range workers {
		workers[i] = l.worker(append(rules, "--nats-url", url)...)
	}
	return url, workers
}

// takeover shows how a station's wait grows with the live items of the class whose owner is killed.
func takeover(l *lab) {
	header("live items in the class", "longest wait of a station, ms")
	for _, items := range []int{100_000, 1_000_000} {
		var waits samples
		for range *repeats {
			url := l.cluster(1).URL
			owner := l.worker("--nats-url", url, "--classify-by=cell", "--class-count=1")
			l.load(url, fmt.Sprint(flatOut, "--cells 10000 --count ", items))
			l.worker("--nats-url", url) // a lone class stays where it is
			calling := l.startStations(url, 200, 3*time.Second)
			l.sleep(2 * time.Second)
			owner.Stop(os.Kill)
			waits = append(waits, calling().waits.quantile(1))
		}
		row(commas(items), waits.spread(0))
	}
}

// serverDown kills a worker while one server of three has been down for some seconds.
func serverDown(l *lab) {
	var waits samples
	for range *repeats {
		c := l.cluster(3)
		url := c.URL[:strings.LastIndexByte(c.URL, ',')]
		first := l.worker("--nats-url", url, "--replicas=3", "--classify-by=cell")
		l.worker("--nats-url", url)
		l.load(url, "--count 1000 --cells 200")
		c.Nodes[2].Stop(os.Kill)
		l.sleep(30 * time.Second) // for the elections, and for the readers that had their consumers there
		calling := l.startStations(url, 200, 4*time.Second)
		l.sleep(2 * time.Second)
		first.Stop(os.Kill)
		waits = append(waits, calling().waits.quantile(1))
	}
	header("longest wait of a station, ms")
	row(waits.spread(0))
}
