package client

import (
	"sync"
	"time"

	"github.com/fragpack/fragpack/internal/broker/ask"
)

// A try may land on a worker that is frozen, or that dies with it. Every try of a call has
// the same id, so it is safe to send the next while the last is still out. That is a hedge.
const (
	// The first hedge goes after hedgeFactor times the usual wait, and no sooner than leastHedge.
	hedgeFactor = 4
	leastHedge  = 100 * time.Millisecond
	// The gaps then double, up to this.
	longestGap = time.Second
)

// usualWait follows how long an answer takes. It falls at once, but doubles at most once a second.
// So one outage hardly delays the hedges, and a deployment that stays slow soon gets none.
type usualWait struct {
	mu     sync.Mutex
	wait   time.Duration
	raised time.Time
}

func (u *usualWait) note(took time.Duration) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.wait = max(u.wait, leastHedge/hedgeFactor)
	if took < u.wait {
		u.wait = took
	} else if time.Since(u.raised) >= time.Second {
		u.wait, u.raised = min(took, 2*u.wait), time.Now()
	}
}

// gap returns how long to wait before the next hedge of a call that has already waited so long.
func (u *usualWait) gap(waited time.Duration) time.Duration {
	if waited+longestGap > ask.AnswerTimeout { // a failover is over by then, so more tries would not help
		return ask.AnswerTimeout
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	return min(max(leastHedge, hedgeFactor*u.wait, min(waited, longestGap)), ask.AnswerTimeout)
}
