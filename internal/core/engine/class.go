// Package engine decides events: requests in, events out, with no clock and no
// I/O. Workers and the file commands share it, so they cannot disagree.
package engine

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/frame"
)

// Class is the whole state of one class.
type Class struct {
	Packing  *fit.Packer
	Seq      uint64        // of the latest event
	Expired  uint64        // how many of the events were expiries
	Position core.Position // every request up to here is answered

	number codec.Optional[int]
	rules  config.Rules
	event  codec.Event // scratch

	scanning bool
	stepped  uint64 // Seq at the latest step of the scan
}

// NewClass returns a class that has seen no request.
func NewClass(class core.Class, rules config.Rules) *Class {
	return &Class{Packing: fit.New(rules.Policy, rules.MaxLiveItems), number: class.Number(), rules: rules}
}

// Answer decides each request that is beyond the class's position, and drops
// the others as repeats. Before each, it expires the items whose deadlines passed
// before the request was stored. The event is valid only during the call to emit.
func (c *Class) Answer(requests []frame.Request, emit func(*codec.Event) error) error {
	name := func(r *frame.Request) (cell, id string) { return r.Cell, r.ID }
	return inRuns(c.Packing, requests, name, func(r *frame.Request) error {
		if !r.At.After(c.Position) {
			return nil
		}
		// The expiries may take many commits. None of those may count the request as answered.
		c.Position = r.At.Before()
		if err := c.expire(r.At.Millis(), emit); err != nil {
			return err
		}
		c.Position = r.At
		if r.Tick {
			return nil
		}
		c.decide(r.At, &r.Record, &c.event)
		return emit(&c.event)
	})
}

func (c *Class) expire(now int64, emit func(*codec.Event) error) error {
	for {
		pl, ok := c.Packing.Expire(now)
		if !ok {
			return nil
		}
		c.Seq++
		c.Expired++
		c.event = codec.Event{
			Kind: codec.Released, Cause: codec.Expired, Seq: c.Seq, ID: pl.ID,
			Cell: pl.Cell, Class: c.number, Bin: pl.Bin, W: pl.W, F: pl.F,
		}
		if err := emit(&c.event); err != nil {
			return err
		}
	}
}

func (c *Class) decide(at core.Position, r *codec.Record, e *codec.Event) {
	c.Seq++
	*e = codec.Event{Seq: c.Seq, ID: r.ID, Cell: r.Cell, Class: c.number, Ref: r.Ref, MaxBins: r.MaxBins}
	switch {
	case r.Reason != "":
		e.Reason, e.Detail = r.Reason, r.Detail
	case r.Op == codec.Release:
		c.release(e)
	default:
		c.place(at, r, e)
	}
	if e.Reason != "" {
		e.Kind, e.Arrival, e.Index = codec.Rejected, at.Arrival, int(at.Index)
	}
}

const notLive = "no live item of this cell and class has this id"

func (c *Class) release(e *codec.Event) {
	if pl, ok := c.Packing.Release(e.Cell, e.ID); ok {
		e.Kind, e.Bin, e.W, e.F = codec.Released, pl.Bin, pl.W, pl.F
	} else {
		e.Reason, e.Detail = codec.UnknownID, notLive
	}
}

// place answers an arrival or an update.
func (c *Class) place(at core.Position, r *codec.Record, e *codec.Event) {
	terms := fit.Terms{MaxBins: c.rules.MaxBins}
	if r.MaxBins.Set {
		terms.MaxBins = r.MaxBins.Value
	}
	if ttl := time.Duration(c.rules.TTL); ttl > 0 {
		terms.Expiry = fit.Expiry{Deadline: at.Millis() + ttl.Milliseconds(), Order: c.Seq}
	}
	item := fit.Item{Cell: r.Cell, ID: r.ID, W: r.W, F: r.F}
	var repeat bool
	var err error
	if r.Op == codec.Update {
		e.Kind = codec.Updated
		e.Bin, e.FromBin, err = c.Packing.Update(terms, item)
	} else {
		e.Kind = codec.Assigned
		e.Bin, repeat, err = c.Packing.AssignOn(terms, item)
	}
	if repeat {
		e.Kind = codec.Duplicate
	}
	switch {
	case err == nil:
		e.W, e.F, e.ExpiresMs = r.W, r.F, terms.Expiry.Deadline
	case errors.Is(err, fit.ErrBlocked):
		e.W, e.F = r.W, r.F
		e.Reason = codec.Blocked
		e.Detail = fmt.Sprintf("the item fits none of the cell's bins, and the cell may have only %d", terms.MaxBins)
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
		e.Reason, e.Detail = codec.ClassFull, fmt.Sprintf("the class holds its limit of %d live items", c.rules.MaxLiveItems)
	default:
		e.Reason, e.Detail = codec.Invalid, err.Error()
	}
}

// inRuns visits elements in order, and has the packing prefetch for each run of them.
func inRuns[T any](p *fit.Packer, all []T, name func(*T) (cell, id string), visit func(*T) error) error {
	var soon [fit.PrefetchItems]fit.Item
	for run := range slices.Chunk(all, len(soon)) {
		for i := range run {
			soon[i].Cell, soon[i].ID = name(&run[i])
		}
		p.Prefetch(soon[:len(run)])
		for i := range run {
			if err := visit(&run[i]); err != nil {
				return err
			}
		}
	}
	return nil
}
