package engine

import (
	"errors"
	"fmt"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/core"
)

// decide fills in a request's answer. It reports whether c.drop holds an event that comes before it.
func (c *Class) decide(at core.Position, r *codec.Record, e *codec.Event) (dropped bool) {
	c.Seq++
	*e = codec.Event{
		Seq: c.Seq, ID: r.ID, Cell: r.Cell, Class: c.number, Ref: r.Ref, MaxBins: r.MaxBins, ItemSeq: r.ItemSeq,
	}
	if c.effective.Mobile && c.number.Set {
		dropped = c.decideMobile(at.Millis(), r, e)
	} else {
		c.perform(at.Millis(), r, e)
	}
	if e.Reason != "" {
		e.Kind, e.Arrival, e.Index = codec.Rejected, at.Arrival, int(at.Index)
	} else if e.Kind == codec.Updated && e.Bin != e.FromBin {
		c.Moved++
	}
	return dropped
}

func (c *Class) decideMobile(unixMs int64, r *codec.Record, e *codec.Event) (dropped bool) {
	now := c.effective.At(unixMs)
	before := c.idState(r.Cell, r.ID, now)
	switch {
	case before.isStale(r):
		e.Reason = codec.Stale
		e.Detail = fmt.Sprintf("a request about this item with item_seq %d has overtaken this one", before.highest.Number)
		c.Stale++
	case r.Op != codec.Report || r.Reason != "":
		c.perform(unixMs, r, e)
	case r.F == 0 && before.live:
		pl := c.renew(unixMs, e)
		e.Kind, e.W, e.F = codec.Duplicate, pl.W, pl.F
	case r.F == 0:
		e.Reason, e.Detail = codec.UnknownID, notLive
	case before.live:
		c.place(unixMs, codec.Update, r, e)
	default:
		c.place(unixMs, codec.Assign, r, e)
	}
	if e.Reason != "" {
		e.Kind = codec.Rejected
		if r.Op == codec.Release && r.ItemSeq != 0 {
			e.Op = codec.Release
		}
		if dropped = before.live && c.dropIfLouder(unixMs, r, e, before); dropped {
			before = c.idState(r.Cell, r.ID, now)
		}
		// A user who is heard from has not vanished.
		if before.live && e.Reason != codec.Stale {
			e.HasBin = true
			c.renew(unixMs, e)
		}
	}
	e.AtMs = unixMs
	c.noteItemSeq(before, e, now)
	return dropped
}

// dropIfLouder takes a live item out of its bin, if the rejected update says that it now drowns the others there.
// The drop takes the rejection's seq, and the rejection the next.
func (c *Class) dropIfLouder(unixMs int64, r *codec.Record, rejection *codec.Event, before idState) bool {
	if !c.effective.DropLouder || (r.Op != codec.Update && r.Op != codec.Report) ||
		(rejection.Reason != codec.Blocked && rejection.Reason != codec.Infeasible) {
		return false
	}
	rejection.W = r.W // so that an audit can judge an item that stays, too
	if pl, _ := c.Packing.Lookup(r.Cell, r.ID); r.W <= pl.W {
		return false
	}
	pl, _ := c.Packing.Release(r.Cell, r.ID)
	c.drop = c.releasedEvent(pl, codec.Dropped)
	c.drop.AtMs = unixMs
	c.noteItemSeq(before, &c.drop, c.effective.At(unixMs))
	c.Seq++
	c.Dropped++
	rejection.Seq = c.Seq
	return true
}

func (c *Class) releasedEvent(pl fit.Placement, cause codec.Cause) codec.Event {
	return codec.Event{
		Kind: codec.Released, Cause: cause, Seq: c.Seq, ID: pl.ID, Cell: pl.Cell, Class: c.number, Bin: pl.Bin, W: pl.W,
		F: pl.F,
	}
}

const notLive = "no live item of this cell and class has this id"

func (c *Class) perform(unixMs int64, r *codec.Record, e *codec.Event) {
	switch {
	case r.Reason != "":
		e.Reason, e.Detail = r.Reason, r.Detail
	case r.Op != codec.Release:
		c.place(unixMs, r.Op, r, e)
	default:
		if pl, ok := c.Packing.Release(e.Cell, e.ID); ok {
			e.Kind, e.Bin, e.W, e.F = codec.Released, pl.Bin, pl.W, pl.F
		} else {
			e.Reason, e.Detail = codec.UnknownID, notLive
		}
	}
}

// expiresMs returns the first moment at which an item that is renewed now can expire, or 0 without a ttl.
func (c *Class) expiresMs(unixMs int64) int64 {
	if c.effective.TTL == 0 {
		return 0
	}
	return unixMs + c.effective.TTL
}

// renew gives an event the bin and the new deadline of its live item, which keeps its size.
func (c *Class) renew(unixMs int64, e *codec.Event) fit.Placement {
	pl, _ := c.Packing.Lookup(e.Cell, e.ID)
	e.Bin, e.ExpiresMs = pl.Bin, c.expiresMs(unixMs)
	c.Packing.Renew(e.Cell, e.ID, c.renewal(e.ExpiresMs, e.Seq))
	return pl
}

// place answers an arrival or an update.
func (c *Class) place(unixMs int64, op codec.Op, r *codec.Record, e *codec.Event) {
	expiresMs := c.expiresMs(unixMs)
	options := fit.Terms{
		MaxBins: c.MaxBins(), Closes: c.effective.Lowered, Expiry: c.renewal(expiresMs, e.Seq),
		Moves: c.effective.MoveGain >= 0, MoveGain: c.effective.MoveGain,
	}
	if r.MaxBins.Set {
		options.MaxBins, options.Closes = r.MaxBins.Value, false
	}
	item := fit.Item{Cell: r.Cell, ID: r.ID, W: r.W, F: r.F}
	var repeat bool
	var err error
	if op == codec.Update {
		e.Kind = codec.Updated
		e.Bin, e.FromBin, err = c.Packing.Update(options, item)
	} else {
		e.Kind = codec.Assigned
		e.Bin, repeat, err = c.Packing.AssignOn(options, item)
	}
	if repeat {
		e.Kind = codec.Duplicate
	}
	switch {
	case err == nil:
		e.W, e.F, e.ExpiresMs = r.W, r.F, expiresMs
	case errors.Is(err, fit.ErrBlocked):
		e.W, e.F = r.W, r.F
		e.Reason = codec.Blocked
		e.Detail = fmt.Sprintf("the item fits none of the cell's bins, and the cell may have only %d", options.MaxBins)
	case errors.Is(err, fit.ErrNotLive):
		e.Reason, e.Detail = codec.UnknownID, notLive
	case errors.Is(err, fit.ErrIDInUse):
		live, _ := c.Packing.Lookup(r.Cell, r.ID)
		e.Reason = codec.IDInUse
		e.Detail = fmt.Sprintf("a live item has this id, with weight %g and fragility %g", live.W, live.F)
		if c.rules.ClassifyBy == config.ByCell {
			e.Detail += "; to change those, send an update"
		}
	case errors.Is(err, fit.ErrFull):
		e.Reason, e.Detail = codec.ClassFull, fmt.Sprintf("the class holds its limit of %d live items", c.effective.MaxLive)
	default:
		e.Reason, e.Detail = codec.Invalid, err.Error()
	}
}
