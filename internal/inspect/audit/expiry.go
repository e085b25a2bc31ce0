package audit

import (
	"fmt"
	"time"

	"github.com/fragpack/fragpack/codec"
)

// clock bounds the time of the next event, in Unix milliseconds. Events carry no
// time, but a renewal's follows from its deadline, and a commit has its last one's.
type clock struct {
	earliest, latest int64
	expired          int64 // the deadline of the latest expiry
}

// startFrame is given the time of a frame's commit.
func (c *clock) startFrame(at int64) { c.earliest, c.latest = max(c.earliest, c.latest), at }

func (it *item) renew(e *codec.Event) {
	if it != nil {
		it.deadline = e.ExpiresMs
	}
}

// checkTime checks that an event agrees with the time to live. Live is the item
// that it is about, if that is known.
func (l *ledger) checkTime(e *codec.Event, live *item) {
	ttl, c := time.Duration(l.rules.TTL).Milliseconds(), &l.clock
	switch {
	case ttl == 0 && (e.Cause != "" || e.ExpiresMs != 0):
		l.violate(fmt.Sprintf("item %q expires, but the deployment has no ttl", e.ID))
		return
	case ttl == 0, e.Kind == codec.Rejected:
		return
	case e.Cause == codec.Expired:
		l.checkExpiry(live)
		return
	case e.Kind != codec.Released:
		renewed := e.ExpiresMs - ttl
		if renewed < c.earliest || renewed > c.latest {
			l.violate(fmt.Sprintf("item %q is given the deadline %d, but the time is from %d to %d, and the ttl %d ms",
				e.ID, e.ExpiresMs, c.earliest, c.latest, ttl))
			return
		}
		c.earliest = renewed
	}
	if live != nil && live.deadline != 0 && live.deadline < c.earliest {
		l.violate(fmt.Sprintf("item %q is still live at %d, after its deadline %d", e.ID, c.earliest, live.deadline))
	}
}

func (l *ledger) checkExpiry(it *item) {
	if it == nil || it.deadline == 0 {
		return // its last renewal was trimmed
	}
	switch c := &l.clock; {
	case it.deadline >= c.latest:
		l.violate(fmt.Sprintf("item %q expires early: by %d, when its deadline is %d", it.id, c.latest, it.deadline))
	case it.deadline < c.expired:
		l.violate(fmt.Sprintf("item %q, with the deadline %d, expires after one with %d", it.id, it.deadline, c.expired))
	default:
		c.expired, c.earliest = it.deadline, max(c.earliest, it.deadline+1)
	}
}
