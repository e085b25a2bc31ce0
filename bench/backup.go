package main

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/fragpack/fragpack/internal/testkit/rig"
)

// timed runs packworker, and returns its seconds and its peak MiB.
func (l *lab) timed(args ...string) (seconds, mib float64) {
	began, p := time.Now(), l.own(must(rig.Start(l.programs.Command(l.ctx, "packworker", args...))))
	if !p.Wait().Success() {
		panic(fmt.Sprint(args, &p.Stderr))
	}
	usage, _ := p.Wait().SysUsage().(*syscall.Rusage)
	return time.Since(began).Seconds(), float64(usage.Maxrss) / 1024
}

// backupSpeed backs up a million live items under load. The runs with and without a backup take turns.
// Each is about as long as the backup, and its users leave again at once.
func backupSpeed(l *lab) {
	const load = "--rate 50k/s --cells 5000 --hold 100ms --duration 5s"
	header("classes", "p99 ms alone", "p99 ms beside a backup", "seconds", "peak MiB", "file MiB",
		"seconds with no worker", "its peak MiB", "seconds to restore")
	for _, classes := range []string{"16", "1"} {
		var alone, beside, took, memory, size, tookStopped, memoryStopped, restored samples
		url, file := l.cluster(1).URL, filepath.Join(l.dir, "backup")
		at := "--nats-url=" + url
		w := l.worker(at, "--mobile", "--ttl=1h", "--class-count", classes)
		l.load(url, flatOut+"--cells 5000 --count 1000000")
		l.sleep(8 * time.Second) // for the snapshots and the trimming of that burst
		for range *repeats {
			alone = append(alone, l.load(url, load).Latency.P99)
			wait := l.startLoad(url, load)
			seconds, mib := l.timed("backup", at, file)
			beside, took, memory = append(beside, wait().Latency.P99), append(took, seconds), append(memory, mib)
			size = append(size, float64(must(os.Stat(file)).Size())/(1<<20))
		}
		w.Stop(syscall.SIGTERM)
		for i := range *repeats {
			seconds, mib := l.timed("backup", at, file)
			tookStopped, memoryStopped = append(tookStopped, seconds), append(memoryStopped, mib)
			seconds, _ = l.timed("restore", at, file, fmt.Sprint("--namespace=copy", i))
			restored = append(restored, seconds)
		}
		row(classes, alone.spread(0), beside.spread(0), took.spread(1), memory.spread(0), size.spread(0),
			tookStopped.spread(1), memoryStopped.spread(0), restored.spread(1))
	}
}
