package worker

import (
	"sync"

	"golang.org/x/time/rate"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/internal/broker/bus"
)

// foreignLog remembers which foreign messages were reported, since each is met many times.
type foreignLog struct {
	mu        sync.Mutex
	newest    map[string]int64 // storage times, by subject
	complaint *rate.Limiter
}

func (w *Worker) noteForeign(m bus.Message) {
	const mostSubjects = 4 * classes.MaxClasses
	f := &w.foreign
	f.mu.Lock()
	defer f.mu.Unlock()
	if m.Time <= f.newest[m.Subject] {
		return
	}
	if f.newest == nil || len(f.newest) == mostSubjects {
		f.newest, f.complaint = map[string]int64{}, rate.NewLimiter(1, 10)
	}
	f.newest[m.Subject] = m.Time
	w.metrics.Foreign.Inc()
	if f.complaint.Allow() {
		w.log.Warn("skipping a message that no worker wrote; requests go to the arrivals subject",
			"subject", m.Subject, "stream_seq", m.StreamSeq)
	}
}
