package embedded

import (
	"os"
	"runtime/debug"
	"strings"
)

// gcPercent is low because the bus keeps ten seconds of writes on the heap. By default
// the collector would let the heap double. Those writes have no pointers, so a collection is cheap.
const gcPercent = 25

// TuneHeap fits Go's heap to a process that embeds the bus. It changes the whole process,
// so only a program's main should call it. The user's own settings of the runtime win.
func TuneHeap() {
	// The kernel may fill a huge page that Go has partly given back, and so pass a limit.
	if os.Getenv("GOMEMLIMIT") == "" && !strings.Contains(os.Getenv("GODEBUG"), "disablethp=1") {
		useHugePages()
	}
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(gcPercent)
	}
}
