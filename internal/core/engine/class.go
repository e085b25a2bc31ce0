// Package engine decides events: requests in, events out, with no clock and no
// I/O. Workers and the file commands share it, so they cannot disagree.
package engine

import (
	"errors"
	"fmt"
	"slices"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/frame"
)

// Class is the whole state of one class.
type Class struct {
	Packer   *fit.Packer
	Seq      uint64        // of the latest event
	Position core.Position // of the request that it answered

	number  codec.Optional[int]
	maxLive int
	event   codec.Event // scratch
}

// NewClass returns a class that has seen no request.
func NewClass(class core.Class, rules config.Rules) *Class {
	return &Class{Packer: fit.New(rules.Policy, rules.MaxLiveItems), number: class.Number(), maxLive: rules.MaxLiveItems}
}

func (c *Class) decide(at core.Position, r *codec.Record, e *codec.Event) {
	c.Seq++
	c.Position = at
	*e = codec.Event{Seq: c.Seq, ID: r.ID, Cell: r.Cell, Class: c.number, Ref: r.Ref}
	switch {
	case r.Reason != "":
		e.Reason, e.Detail = r.Reason, r.Detail
	case r.Op == codec.Release:
		c.release(e)
	default:
		c.assign(r, e)
	}
	if e.Reason != "" {
		e.Kind, e.Arrival, e.Index = codec.Rejected, at.Arrival, int(at.Index)
	}
}

func (c *Class) release(e *codec.Event) {
	if pl, ok := c.Packer.Release(e.Cell, e.ID); ok {
		e.Kind, e.Bin, e.W, e.F = codec.Released, pl.Bin, pl.W, pl.F
	} else {
		e.Reason, e.Detail = codec.UnknownID, "no live item of this cell and class has this id"
	}
}

func (c *Class) assign(r *codec.Record, e *codec.Event) {
	bin, repeat, err := c.Packer.Assign(fit.Item{Cell: r.Cell, ID: r.ID, W: r.W, F: r.F})
	switch {
	case err == nil:
		e.Kind, e.Bin, e.W, e.F = codec.Assigned, bin, r.W, r.F
		if repeat {
			e.Kind = codec.Duplicate
		}
	case errors.Is(err, fit.ErrIDInUse):
		live, _ := c.Packer.Lookup(r.Cell, r.ID)
		e.Reason, e.Detail = codec.IDInUse, fmt.Sprintf("a live item has this id, with weight %g and fragility %g", live.W, live.F)
	case errors.Is(err, fit.ErrFull):
		e.Reason, e.Detail = codec.ClassFull, fmt.Sprintf("the class holds its limit of %d live items", c.maxLive)
	default:
		e.Reason, e.Detail = codec.Invalid, err.Error()
	}
}

// inRuns visits elements in order, and has the packer prefetch for each run of them.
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

// Answer decides each request that is beyond the class's position, and drops
// the others as repeats. The event is valid only during the call to emit.
func (c *Class) Answer(requests []frame.Request, emit func(*codec.Event) error) error {
	return inRuns(c.Packer, requests, func(r *frame.Request) (string, string) { return r.Cell, r.ID }, func(r *frame.Request) error {
		if !r.At.After(c.Position) {
			return nil
		}
		c.decide(r.At, &r.Record, &c.event)
		return emit(&c.event)
	})
}

// Restore puts back items of a snapshot.
func (c *Class) Restore(items []frame.Item) error {
	return inRuns(c.Packer, items, func(it *frame.Item) (string, string) { return it.Cell, it.ID },
		func(it *frame.Item) error { return c.Packer.Restore(it.Placement, it.Active) })
}

// Replay applies the class's next stored events. It takes each bin from the event and
// never asks the policy, so old events still apply after a policy has been tuned.
func (c *Class) Replay(events []codec.Event) error {
	return inRuns(c.Packer, events, func(e *codec.Event) (string, string) { return e.Cell, e.ID }, c.replay)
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
	switch e.Kind {
	case codec.Assigned:
		if err := c.Packer.Restore(fit.Placement{Item: fit.Item{Cell: e.Cell, ID: e.ID, W: e.W, F: e.F}, Bin: e.Bin}, true); err != nil {
			return fmt.Errorf("event %d: %w", e.Seq, err)
		}
	case codec.Released:
		if _, ok := c.Packer.Release(e.Cell, e.ID); !ok {
			return fmt.Errorf("event %d releases %q, which is not live", e.Seq, e.ID)
		}
	case codec.Duplicate, codec.Rejected:
	default:
		return fmt.Errorf("event %d is of kind %q: %w", e.Seq, e.Kind, core.ErrVersion)
	}
	return nil
}
