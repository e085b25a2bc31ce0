package engine

import (
	"math/bits"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core/frame"
)

// This file keeps each id's highest item_seq, as a [fit.Tag] whose flag says that a release has had that item_seq.
// A live item carries its own. Those of other ids are tombstones.

const (
	// TombstoneTTL is how long an id's item_seq is kept after it was last live or asked about.
	TombstoneTTL = time.Minute
	// MaxTombstones is how many tombstones a class keeps. Each request about an id that is not live makes one.
	MaxTombstones = 1 << 18
)

// idState is what a class knows of an id before a request.
type idState struct {
	highest fit.Tag
	live    bool
	key     uint64 // of its tombstone, unless it is live
}

func (s idState) isStale(r *codec.Record) bool {
	return r.ItemSeq != 0 &&
		(r.ItemSeq < s.highest.Number || (r.ItemSeq == s.highest.Number && s.highest.Flag && r.Op != codec.Release))
}

// keyOf is part of the stored format. Two ids of a class share a key about once in 10¹⁴ requests.
func keyOf(cell, id string) uint64 {
	return 3*bits.RotateLeft64(xxhash.Sum64String(cell), 29) + xxhash.Sum64String(id)
}

func (c *Class) idState(cell, id string, now int64) (s idState) {
	s.highest, s.live = c.Packing.Tag(cell, id)
	if !s.live {
		s.key = keyOf(cell, id)
		s.highest = c.tombstones.lookup(s.key, now)
	}
	return s
}

// noteItemSeq follows an event, as it is decided or replayed. So a recovery has the same item_seqs.
func (c *Class) noteItemSeq(before idState, e *codec.Event, now int64) {
	highest := before.highest
	if e.ItemSeq > highest.Number {
		highest = fit.Tag{Number: e.ItemSeq}
	}
	if e.ItemSeq == highest.Number && (e.Kind == codec.Released || e.Op == codec.Release) {
		highest.Flag = true
	}
	switch {
	case highest.Number == 0:
	case e.Kind == codec.Released:
		c.tombstones.add(frame.Tombstone{Key: keyOf(e.Cell, e.ID), Highest: highest, Time: now})
	case e.Kind == codec.Rejected && !before.live:
		c.tombstones.add(frame.Tombstone{Key: before.key, Highest: highest, Time: now})
	case highest != before.highest || !before.live:
		c.Packing.SetTag(e.Cell, e.ID, highest)
	}
}

// tombstones is a queue that only grows at its end and shrinks at its front. So a snapshot
// can take it without a copy.
type tombstones struct {
	queue   []frame.Tombstone
	dropped uint32            // from the front, ever; it may wrap around
	newest  map[uint64]uint32 // each key's place, counting those that were dropped
}

func (m *tombstones) lookup(key uint64, now int64) fit.Tag {
	if place, ok := m.newest[key]; ok {
		if tombstone := &m.queue[place-m.dropped]; now-tombstone.Time <= TombstoneTTL.Milliseconds() {
			return tombstone.Highest
		}
	}
	return fit.Tag{}
}

func (m *tombstones) add(tombstone frame.Tombstone) {
	for len(m.queue) == MaxTombstones ||
		(len(m.queue) > 0 && tombstone.Time-m.queue[0].Time > TombstoneTTL.Milliseconds()) {
		if key := m.queue[0].Key; m.newest[key] == m.dropped {
			delete(m.newest, key)
		}
		m.queue, m.dropped = m.queue[1:], m.dropped+1
	}
	if len(m.queue) == 0 { // a map never shrinks
		m.newest = map[uint64]uint32{}
	}
	m.newest[tombstone.Key] = m.dropped + uint32(len(m.queue))
	m.queue = append(m.queue, tombstone)
}
