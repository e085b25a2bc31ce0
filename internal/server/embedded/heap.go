package embedded

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"strings"
)

// Between two collections the heap may grow by a quarter, or by leastGrowth if that is more. The bus keeps ten
// seconds of writes on it, so Go's default of doubling would waste much. But each collection delays
// the requests of some 10 ms, and under load a quarter of a small heap is used up ten times a second.
const (
	gcPercent   = 25
	leastGrowth = 96 << 20
)

// TuneHeap fits Go's heap to a process that embeds the bus. It changes the whole process,
// so only a program's main should call it. The user's own settings of the runtime win.
func TuneHeap() {
	// The kernel may fill a huge page that Go has partly given back, and so pass a limit.
	if os.Getenv("GOMEMLIMIT") == "" && !strings.Contains(os.Getenv("GODEBUG"), "disablethp=1") {
		useHugePages()
	}
	if os.Getenv("GOGC") == "" {
		paceCollector()
	}
}

// paceCollector sets how far the heap may grow, now and after each collection.
func paceCollector() {
	const leastHeap = 4 << 20 // Go takes a smaller one to be this large
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	debug.SetGCPercent(int(max(gcPercent, 100*leastGrowth/max(live[0].Value.Uint64(), leastHeap))))
	runtime.AddCleanup(new(*byte), func(struct{}) { paceCollector() }, struct{}{})
}
