package engine

import (
	"cmp"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core"
)

// The packing holds deadlines in the class's own time. Only what leaves the class is in Unix time.

// expire releases the items whose deadlines had passed at a moment.
func (c *Class) expire(unixMs int64, emit func(*codec.Event) error) error {
	now := c.effective.At(unixMs)
	if undated := c.undated(); undated != 0 && undated < now {
		c.Packing.DateUndated(undated)
	}
	for {
		pl, due := c.Packing.Due(now)
		if !due {
			return nil
		}
		c.Seq++
		c.event = c.releasedEvent(pl, codec.Expired)
		c.noteExpiry(&c.event)
		c.Packing.Release(pl.Cell, pl.ID)
		c.Expired++
		if err := emit(&c.event); err != nil {
			return err
		}
	}
}

// noteExpiry is called while the item is still live. Its item_seq is remembered from its deadline
// on, since the moment at which the class hears the time must make no difference.
func (c *Class) noteExpiry(e *codec.Event) {
	if c.effective.Mobile {
		deadline := cmp.Or(c.Packing.Deadline(e.Cell, e.ID), c.effective.Undated)
		c.noteItemSeq(c.idState(e.Cell, e.ID, deadline), e, deadline)
	}
}

// undated returns the deadline of the items that have none of their own, or 0 if there is no such item or deadline.
func (c *Class) undated() int64 {
	if c.effective.Undated <= 0 || c.Packing.Undated() == 0 {
		return 0
	}
	return c.effective.Undated
}

// renewal returns the expiry that an event gives its item.
func (c *Class) renewal(expiresMs int64, seq uint64) fit.Expiry {
	if c.effective.TTL == 0 {
		return fit.Expiry{}
	}
	return fit.Expiry{Deadline: c.effective.At(expiresMs-c.effective.TTL) + c.effective.TTL, Order: seq}
}

// NextDeadline returns the first moment at which any item can expire, in Unix milliseconds, or 0 if none can.
func (c *Class) NextDeadline() int64 {
	next, undated := c.Packing.NextDeadline(), c.undated()
	if next == 0 && undated == 0 {
		return 0
	}
	return c.Deadlines().Unix(min(cmp.Or(next, undated), cmp.Or(undated, next)))
}

// Deadlines turns a class's deadlines into Unix time, as of one position.
type Deadlines struct {
	clock core.Clock
	at    int64
}

// Deadlines returns those of the present position.
func (c *Class) Deadlines() Deadlines { return Deadlines{c.effective.Clock, c.Position.Millis()} }

// Unix returns the first moment at which an item with the packing's deadline can expire, or 0 if it cannot.
func (d Deadlines) Unix(deadline int64) int64 {
	deadline = cmp.Or(deadline, d.clock.Undated)
	if deadline <= 0 {
		return 0
	}
	return deadline + d.clock.Behind(d.at)
}
