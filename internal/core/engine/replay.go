package engine

import (
	"fmt"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/frame"
)

// Restore puts back items of a snapshot, whose effective rules the class must have adopted.
func (c *Class) Restore(items []frame.Item) error {
	name := func(it *frame.Item) (cell, id string) { return it.Cell, it.ID }
	return inRuns(c.Packing, items, name, func(it *frame.Item) error {
		if it.IsTombstone() {
			c.tombstones.add(it.Tombstone)
			return nil
		}
		err := c.Packing.Restore(it.Placement, it.Active)
		if err == nil && it.Tag.Number != 0 {
			c.Packing.SetTag(it.Cell, it.ID, it.Tag)
		}
		if err == nil && it.Expiry.Deadline != 0 {
			c.Packing.Renew(it.Cell, it.ID, it.Expiry)
		}
		return err
	})
}

// Replay applies the class's next stored events. It takes each bin from the event and
// never asks the policy, so old events still apply after a policy has been tuned.
func (c *Class) Replay(events []codec.Event) error {
	return inRuns(c.Packing, events, func(e *codec.Event) (string, string) { return e.Cell, e.ID }, c.replay)
}

// Missing describes a gap in a class's log.
func Missing(from, to uint64) error {
	return fmt.Errorf("events %d to %d are in neither the log nor a sound snapshot", from, to)
}

func (c *Class) replay(e *codec.Event) error {
	if e.Seq > c.Seq+1 {
		return Missing(c.Seq+1, e.Seq-1)
	} else if e.Seq <= c.Seq {
		return fmt.Errorf("event %d follows event %d", e.Seq, c.Seq)
	}
	c.Seq++
	var before idState
	now := c.effective.At(e.AtMs)
	if e.AtMs != 0 {
		before = c.idState(e.Cell, e.ID, now)
	}
	if err := c.apply(e); err != nil {
		return fmt.Errorf("event %d, about %q: %w", e.Seq, e.ID, err)
	}
	if e.AtMs != 0 {
		c.noteItemSeq(before, e, now)
	}
	return nil
}

func (c *Class) apply(e *codec.Event) (err error) {
	placement := fit.Placement{Item: fit.Item{Cell: e.Cell, ID: e.ID, W: e.W, F: e.F}, Bin: e.Bin}
	switch e.Kind {
	case codec.Assigned:
		err = c.Packing.Restore(placement, true)
	case codec.Updated:
		err = c.Packing.RestoreUpdate(placement)
	case codec.Released:
		if e.Cause == codec.Expired {
			c.noteExpiry(e)
		}
		if _, ok := c.Packing.Release(e.Cell, e.ID); !ok {
			err = fit.ErrNotLive
		}
	case codec.Duplicate, codec.Rejected:
	default:
		err = fmt.Errorf("it is of kind %q: %w", e.Kind, core.ErrVersion)
	}
	if err == nil && e.ExpiresMs != 0 && !c.Packing.Renew(e.Cell, e.ID, c.renewal(e.ExpiresMs, e.Seq)) {
		err = fit.ErrNotLive
	}
	return err
}
