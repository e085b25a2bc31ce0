// Package cursor is a consumer's place in the events, and its storage in the bucket of durable consumers.
//
// A durable JetStream consumer would not do: it cannot stop inside a frame, nor tell what retention has removed.
package cursor

import (
	"maps"
	"math"
	"slices"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
)

// UnknownSeq stands for a class whose first event may have any seq.
const UnknownSeq = math.MaxUint64

// Cursor is a consumer's place.
//
// Invariant: in each class that the filter reads, every stored event after Seqs lies beyond Offset.
type Cursor struct {
	Version int                   `json:"version"`
	Owner   string                `json:"owner"`
	Offset  bus.Offset            `json:"frame"` // of the last frame that was yielded whole
	Seqs    map[core.Class]uint64 `json:"seqs"`  // the last event yielded; 0 if absent
	// Times says by when each of those events was stored, in Unix milliseconds, if that is known.
	Times map[core.Class]int64 `json:"times,omitempty"`
	// Filter is absent if an earlier release wrote the cursor.
	Filter *Filter `json:"filter,omitzero"`
	// Listing says that the consumer began with the live items, and has not yielded them all.
	Listing bool `json:"listing,omitzero"`
	// Before is written by earlier releases. It has the classes whose seq a rewind has made unknown.
	Before map[core.Class]uint64 `json:"before,omitempty"`
}

// New returns the place before every event.
func New() *Cursor { return &Cursor{Seqs: map[core.Class]uint64{}, Times: map[core.Class]int64{}} }

// Clone returns a copy that does not move with c.
func (c *Cursor) Clone() *Cursor {
	clone := *c
	clone.Seqs, clone.Times = maps.Clone(c.Seqs), maps.Clone(c.Times)
	return &clone
}

// Filter says which events a consumer wants. The zero value wants all.
type Filter struct {
	Classes classes.Set `json:"classes"`
	Invalid bool        `json:"invalid,omitzero"` // beside some classes, the rejections that have none
	Cells   []string    `json:"cells,omitempty"`
	IDs     []string    `json:"ids,omitempty"`
}

// Takes reports whether a class is among those that the filter names.
func (f *Filter) Takes(class core.Class) bool {
	if class == core.Invalid {
		return f.Invalid || f.Classes.IsAll()
	}
	return f.Classes.Contains(int(class))
}

// Reads reports whether a class can have wanted events. A cell's faulty requests are rejected in Invalid.
func (f *Filter) Reads(layout store.Layout, class core.Class) bool {
	isIn := func(cell string) bool { return classes.OfCell(cell, layout.Last+1) == int(class) }
	return f.Takes(class) &&
		(!layout.ByCell || len(f.Cells) == 0 || class == core.Invalid || slices.ContainsFunc(f.Cells, isIn))
}

// Drops reports whether an event of a class that is read is not wanted.
func (f *Filter) Drops(e *codec.Event) bool {
	return (len(f.Cells) > 0 && !slices.Contains(f.Cells, e.Cell)) || (len(f.IDs) > 0 && !slices.Contains(f.IDs, e.ID))
}

// Equal reports whether two filters were given alike.
func (f *Filter) Equal(other *Filter) bool {
	return f.Classes.String() == other.Classes.String() && f.Invalid == other.Invalid &&
		slices.Equal(f.Cells, other.Cells) && slices.Equal(f.IDs, other.IDs)
}

// Adds reports whether f wants a cell or an id that an earlier filter dropped.
func (f *Filter) Adds(earlier *Filter) bool {
	adds := func(now, before []string) bool {
		isNew := func(name string) bool { return !slices.Contains(before, name) }
		return len(before) > 0 && (len(now) == 0 || slices.ContainsFunc(now, isNew))
	}
	return adds(f.Cells, earlier.Cells) || adds(f.IDs, earlier.IDs)
}
