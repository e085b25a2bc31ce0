// Package sim runs the real nats-server, real workers and real clients in fake time, over
// links in memory. It strikes them with faults, and judges what each of them saw.
package sim

import (
	"flag"
	"fmt"
	"io"
	"os"
	"runtime"
	"runtime/debug"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fragpack/fragpack/internal/testkit"
)

var (
	seeds      = flag.Uint64("seeds", 4, "how many seeds to run")
	from       = flag.Uint64("from", 1, "the first seed")
	within     = flag.Duration("within", 0, "start no further seed after this much real time; 0 is no limit")
	showLogs   = flag.Bool("logs", false, "print the workers' logs")
	stuckAfter = flag.Duration("stuck", testkit.Timeout, "real time after which one seed counts as stuck")
)

func TestMain(m *testing.M) {
	debug.SetGCPercent(400)
	debug.SetMemoryLimit(2 << 30)
	m.Run()
}

func TestSeeds(t *testing.T) {
	began, longest := time.Now(), waits{}
	ran, failed := uint64(0), 0
	for ; ran < *seeds && (*within == 0 || time.Since(began) < *within); ran++ {
		w := simulate(t, newPlan(*from+ran), (*world).play)
		longest.add(w.plan.faults, w.calls)
		failed += min(len(w.broken), 1)
	}
	t.Logf("%d seeds, %d faults, %d seeds failed, in %s\n%s",
		ran, ran*faultsInAPlan, failed, time.Since(began).Round(time.Second), longest)
}

// simulate runs a script in a world with its users at work, and then judges it.
func simulate(t *testing.T, p plan, script func(*world)) (w *world) {
	t.Helper()
	dir := t.TempDir()
	defer os.RemoveAll(dir) // or a thousand seeds' files would stay until the test ends
	logs := io.Discard
	if *showLogs {
		logs = os.Stderr
	}
	// A goroutine that waits for a mutex stops fake time, so this timer is outside the bubble.
	watchdog := time.AfterFunc(*stuckAfter, func() {
		debug.SetTraceback("all")
		panic(fmt.Sprint("the simulation is stuck in ", p))
	})
	defer watchdog.Stop()
	// nats.go pools timers, and a timer may not cross bubbles. Two collections empty a pool.
	runtime.GC()
	runtime.GC()
	synctest.Test(t, func(*testing.T) {
		w = newWorld(p, dir, logs)
		defer w.close()
		w.startUsers()
		script(w)
		w.judge()
	})
	if len(w.broken) > 0 {
		t.Errorf("%s\n%s", p, w.broken[0])
	}
	return w
}
