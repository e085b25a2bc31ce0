package bus

import (
	"sync"
	"time"
)

// Queueing measures how much longer than at their quickest the acks of a connection's writes take.
// That time is spent in queues, so it rises as the cores or the disk fill, and not with distance.
// It is safe for concurrent use.
type Queueing struct {
	mu       sync.Mutex
	quickest time.Duration
	noted    time.Time
	sum      time.Duration // of the writes since the last Take
	writes   int
}

func (q *Queueing) note(sent time.Time) {
	const forgetting = 100 // the quickest rises by 10 ms a second, since a link may become slower for good
	q.mu.Lock()
	defer q.mu.Unlock()
	now := time.Now()
	took := now.Sub(sent)
	q.quickest, q.noted = min(took, q.quickest+now.Sub(q.noted)/forgetting), now
	q.sum, q.writes = q.sum+took-q.quickest, q.writes+1
}

// Take returns the mean since the last call, or false if no write was acknowledged.
func (q *Queueing) Take() (mean time.Duration, ok bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	mean, ok = q.sum/time.Duration(max(q.writes, 1)), q.writes > 0
	q.sum, q.writes = 0, 0
	return mean, ok
}
