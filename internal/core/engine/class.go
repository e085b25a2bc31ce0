// Package engine decides events: requests in, events out, with no clock and no
// I/O. Workers and the file commands share it, so they cannot disagree.
package engine

import (
	"cmp"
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
	Packing  *fit.Packer
	Seq      uint64        // of the latest event
	Position core.Position // every request up to here is answered
	core.Counts

	number      codec.Optional[int]
	rules       config.Rules        // the namespace's first
	stored      core.EffectiveRules // as the frames and commits have them
	effective   core.EffectiveRules // the same, or else those of the first rules
	tombstones  tombstones
	event, drop codec.Event // scratch

	scanning  bool
	stepped   uint64 // Seq at the latest step of the scan
	scanInto  *frame.Snapshot
	unscanned []frame.Tombstone
}

// NewClass returns a class that has seen no request, in a namespace that began with the given rules.
func NewClass(class core.Class, first config.Rules) *Class {
	return &Class{
		Packing: fit.New(first.Policy, first.MaxLiveItems), number: class.Number(), rules: first,
		effective: EffectiveRulesOf(first),
	}
}

// Effective returns the rules that the class last adopted.
func (c *Class) Effective() core.EffectiveRules { return c.stored }

// MaxBins returns the budget of a request that has none of its own.
func (c *Class) MaxBins() int { return int(c.effective.MaxBins) }

// Adopt has the next requests decided, or the next events replayed, on the given effective rules.
// The events before and after it must not share a commit.
func (c *Class) Adopt(stored core.EffectiveRules) error {
	if stored == c.stored {
		return nil
	}
	effective := cmp.Or(stored, EffectiveRulesOf(c.rules))
	policy, err := fit.ParsePolicy(effective.Policy)
	if err != nil {
		return fmt.Errorf("%w: %w", core.ErrVersion, err)
	}
	if effective.Changed != c.effective.Changed {
		c.Packing.Reconfigure(policy, int(effective.MaxLive))
	}
	if effective.Undated != c.effective.Undated {
		c.Packing.ClearDeadlines()
	}
	c.stored, c.effective = stored, effective
	return nil
}

// Answer decides each request that is beyond the class's position, and drops
// the others as repeats. Before each, it expires the items whose deadlines passed
// before the request was stored. The event is valid only during the call to emit.
// A drop and the rejection that follows it must share a commit.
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
		if c.decide(r.At, &r.Record, &c.event) {
			if err := emit(&c.drop); err != nil {
				return err
			}
		}
		return emit(&c.event)
	})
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
