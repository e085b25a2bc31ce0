package serve

import (
	"log/slog"
	"math"
	"os"
	"runtime/debug"

	"github.com/fragpack/fragpack/config"
)

// An embedded bus keeps each write on the heap for ten seconds, unless it is trimmed sooner, and has
// no setting for that. So the only way to stay within GOMEMLIMIT is to write less.
const (
	// The bus holds about seven seconds' worth of all writes, and may have half of the limit.
	limitPerWriteRate = 14
	// Arrivals that wait may have a quarter. Beyond that producers are refused.
	limitPerBacklog = 4
	leastBacklog    = 16 << 20
)

// fitMemory returns the most bytes a second that the worker may have its embedded bus store, or 0
// for any. It lowers the default backlog of a new deployment, so it is called before the bus starts.
func (s *Settings) fitMemory(log *slog.Logger) (writeRate int) {
	limit := debug.SetMemoryLimit(-1)
	if limit == math.MaxInt64 {
		return 0
	}
	backlog := max(config.Size(limit/limitPerBacklog), leastBacklog)
	files, _ := os.ReadDir(s.Process.DataDir) // none if it does not exist
	if storage := &s.Worker.Storage; len(files) == 0 && !s.Worker.Named["max-backlog"] {
		storage.MaxBacklog = min(storage.MaxBacklog, backlog)
	}
	writeRate = int(max(limit/limitPerWriteRate, 1<<20))
	log.Info("keeping the embedded bus within GOMEMLIMIT; --max-backlog should be no larger than safe_backlog",
		"writes_a_second", config.Size(writeRate>>20<<20), "safe_backlog", backlog)
	return writeRate
}
