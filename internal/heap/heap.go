// Package heap fits Go's collector to the programs. It changes the whole process, so only
// a program's main should use it. The user's own settings of the runtime win.
package heap

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"strings"
)

// leastGrowth is how much may always be allocated between two collections. Each delays the requests
// of some 10 ms, and under load a small heap would need ten a second.
const leastGrowth = 96 << 20

// Tune lets the heap double between collections as usual, or grow by 96 MiB if that is more.
func Tune() { pace(100) }

// TuneForBus is Tune for a process that embeds the bus. That keeps ten seconds of writes on the heap,
// so the heap grows only by a quarter. Those writes have no pointers, and add little to a collection.
func TuneForBus() {
	// The kernel may fill a huge page that Go has partly given back, and so pass a limit.
	if os.Getenv("GOMEMLIMIT") == "" && !strings.Contains(os.Getenv("GODEBUG"), "disablethp=1") {
		useHugePages()
	}
	pace(25)
}

// pace sets how far the heap may grow, now and after each collection.
func pace(leastPercent uint64) {
	if os.Getenv("GOGC") != "" {
		return
	}
	const leastHeap = 4 << 20 // Go takes a smaller one to be this large
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	debug.SetGCPercent(int(max(leastPercent, 100*leastGrowth/max(live[0].Value.Uint64(), leastHeap))))
	runtime.AddCleanup(new(*byte), pace, leastPercent)
}
