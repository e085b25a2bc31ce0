package client

import (
	"math/rand/v2"
	"sync"
	"time"

	"golang.org/x/time/rate"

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
	// These many outlast a failover. More would not help, so the next come only as tries time out.
	quickHedges = 7
	// A client may send this many hedges a second with no sign that a try was lost.
	blindHedges = 10
)

// hedging decides when a client's calls hedge. It must tell a try that is lost from a
// deployment that is slow, which more tries would only bury.
type hedging struct {
	blind *rate.Limiter

	mu       sync.Mutex
	usual    time.Duration
	slow     time.Duration // the latest answer, if it took longer than usual
	slowCame time.Time
	answered time.Time // when the newest try was sent that has been answered
}

func newHedging() *hedging {
	return &hedging{blind: rate.NewLimiter(blindHedges, blindHedges), usual: leastHedge / hedgeFactor}
}

// note takes in a try that was answered. An outage makes many answers slow, but not that
// of a try that is sent after it. So it takes two such answers, one after the other, to raise the usual wait.
func (h *hedging) note(sent time.Time) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if sent.After(h.answered) {
		h.answered = sent
	}
	if took := time.Since(sent); took <= h.usual {
		h.usual, h.slow = max(took, leastHedge/hedgeFactor), 0
	} else if h.slow == 0 || !sent.Before(h.slowCame) {
		if 2*took > h.slow { // or else it is catching up after an outage
			h.usual = max(h.usual, min(took, 2*h.slow))
		}
		h.slow, h.slowCame = took, time.Now()
	}
}

// gap returns how long a call that has had so many hedges waits for the next.
func (h *hedging) gap(hedges int) time.Duration {
	if hedges >= quickHedges {
		return ask.AnswerTimeout
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	first := hedgeFactor * h.usual
	return min(max(first, min(first<<hedges/2, longestGap)), ask.AnswerTimeout)
}

// allows reports whether to hedge a try that is late. One that a later try has overtaken is
// probably not just waiting in a queue, so it may use what the retries leave of their budget.
func (h *hedging) allows(sent time.Time, budget *retryBudget) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return (h.answered.After(sent) && budget.takeSpare()) || h.blind.Allow()
}

// jitter shortens a wait by up to a fifth, so that calls which began together do not try again together.
func jitter(wait time.Duration) time.Duration { return wait - rand.N(wait/5) }
