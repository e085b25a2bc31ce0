package audit

import (
	"cmp"
	"fmt"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core"
)

// clock bounds the time of the next event, in Unix milliseconds. Not every event has its
// time, but a renewal's follows from its deadline, and a commit has its last one's.
type clock struct {
	earliest, latest int64
	expired          int64 // the deadline of the latest expiry
}

// startFrame is given the time and the effective rules of a frame's commit. Deadlines are kept by the class's clock.
func (l *ledger) startFrame(at int64, effective core.EffectiveRules) {
	effective = cmp.Or(effective, l.firstRules)
	if effective.Undated != l.effective.Undated {
		for _, it := range l.live {
			it.deadline = max(effective.Undated, 0)
		}
	}
	if effective.Clock != l.effective.Clock { // a power cut can set it back
		l.clock.expired = 0
	}
	l.effective, l.clock.earliest, l.clock.latest = effective, max(l.clock.earliest, l.clock.latest), at
}

func (l *ledger) renew(it *item, e *codec.Event) {
	if it != nil && e.ExpiresMs != 0 {
		it.deadline = l.effective.At(e.ExpiresMs-l.effective.TTL) + l.effective.TTL
	}
}

// checkTime checks that an event agrees with the time to live. Live is the item
// that it is about, if that is known.
func (l *ledger) checkTime(e *codec.Event, live *item) {
	ttl, c, at := l.effective.TTL, &l.clock, e.AtMs
	switch renews := e.Kind != codec.Released && (e.Kind != codec.Rejected || e.HasBin); {
	case ttl == 0 && (e.Cause == codec.Expired || e.ExpiresMs != 0):
		l.violate(fmt.Sprintf("item %q expires, but the deployment has no ttl", e.ID))
		return
	case e.Cause == codec.Expired:
		l.checkExpiry(e.ID, live)
		return
	case !renews && e.ExpiresMs != 0:
		l.violate(fmt.Sprintf("item %q is renewed by an event that renews nothing", e.ID))
	case renews && ttl > 0:
		at = e.ExpiresMs - ttl
	}
	if at != 0 && (at < c.earliest || at > c.latest || at != cmp.Or(e.AtMs, at)) {
		l.violate(fmt.Sprintf("item %q is given the deadline %d at %d, but the time is from %d to %d, and the ttl %d ms",
			e.ID, e.ExpiresMs, at, c.earliest, c.latest, ttl))
		return
	}
	c.earliest = max(c.earliest, at)
	if now := l.effective.At(c.earliest); live != nil && live.deadline != 0 && live.deadline < now {
		l.violate(fmt.Sprintf("item %q is still live at %d, after its deadline %d", e.ID, now, live.deadline))
	}
}

func (l *ledger) checkExpiry(id string, it *item) {
	if it == nil || it.deadline == 0 {
		return // its last renewal was trimmed
	}
	switch c, latest := &l.clock, l.effective.At(l.clock.latest); {
	case it.deadline >= latest:
		l.violate(fmt.Sprintf("item %q expires early: by %d, when its deadline is %d", id, latest, it.deadline))
	case it.deadline < c.expired:
		l.violate(fmt.Sprintf("item %q, with the deadline %d, expires after one with %d", id, it.deadline, c.expired))
	default:
		c.expired, c.earliest = it.deadline, max(c.earliest, it.deadline+1+l.effective.Paused)
	}
}
