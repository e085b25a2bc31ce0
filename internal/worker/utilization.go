package worker

import (
	"math"
	"runtime"
	"time"
)

// utilization says how full a worker is, from 0 to 1. It is the share of its cores that the process
// uses. But one class can use only one core, and a busy machine may not give the process even
// that. So it is 1 while any of the worker's duties is behind. It belongs to the epoch's goroutine.
type utilization struct {
	value    float64
	cpu      time.Duration
	measured time.Time
}

func (u *utilization) measure(isBehind bool) {
	const smoothing = 0.7 // the weight of the old value, at each heartbeat
	cpu, now := cpuTime(), time.Now()
	if elapsed := now.Sub(u.measured); !u.measured.IsZero() && elapsed > 0 {
		share := min(float64(cpu-u.cpu)/float64(elapsed)/float64(runtime.GOMAXPROCS(0)), 1)
		if isBehind {
			share = 1
		}
		u.value = smoothing*u.value + (1-smoothing)*share
	}
	u.cpu, u.measured = cpu, now
}

func (u *utilization) rounded() float64 { return math.Round(100*u.value) / 100 }
