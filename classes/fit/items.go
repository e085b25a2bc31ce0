package fit

import (
	"encoding/binary"
	"hash/maphash"
)

const (
	inlineID = 24
	mediumID = 64 // a UUID, with a prefix
)

// item is a live item. It fills one cache line and has no pointers, so the
// garbage collector never reads it.
type item struct {
	w, f              float64 // w is 0 in a free slot
	cell, bin         int32
	child, next, prev int32 // links of the bin's heap
	idLen             uint16
	parity            bool // differs from scan.parity until the running scan has saved it
	tagged            tagState
	id                [inlineID]byte // the id, or its slot in items.medium or items.long
}

// items stores live items and finds them by cell and id.
type items struct {
	slab[item]
	medium slab[[mediumID]byte]
	long   slab[[MaxIDBytes]byte]
	table
	seed maphash.Seed // random against crafted ids; no choice depends on it
}

func newItems() items { return items{table: newTable(), seed: maphash.MakeSeed()} }

func (s *items) hash(cell int32, id string) uint32 {
	const spread = 0x9e3779b1
	return (uint32(maphash.String(s.seed, id)) + uint32(cell)*spread) | inUse
}

func (s *items) idOf(it *item) []byte {
	if it.idLen <= inlineID {
		return it.id[:it.idLen]
	}
	if it.idLen <= mediumID {
		return s.medium.at(it.idSlot())[:it.idLen]
	}
	return s.long.at(it.idSlot())[:it.idLen]
}

func (it *item) idSlot() int32 { return int32(binary.LittleEndian.Uint32(it.id[:])) }

func (s *items) find(hash uint32, cell int32, id string) int32 {
	return s.first(hash, func(slot int32) bool {
		it := s.at(slot)
		return it.cell == cell && string(s.idOf(it)) == id
	})
}

func (s *items) insert(hash uint32, id string, value item) int32 {
	slot := s.take()
	it := s.at(slot)
	*it = value
	it.idLen = uint16(len(id))
	switch {
	case len(id) > mediumID:
		binary.LittleEndian.PutUint32(it.id[:], uint32(s.long.take()))
	case len(id) > inlineID:
		binary.LittleEndian.PutUint32(it.id[:], uint32(s.medium.take()))
	}
	copy(s.idOf(it), id)
	s.add(entry{hash, slot})
	return slot
}

func (s *items) remove(hash uint32, slot int32) {
	switch it := s.at(slot); {
	case it.idLen > mediumID:
		s.long.give(it.idSlot())
	case it.idLen > inlineID:
		s.medium.give(it.idSlot())
	}
	s.give(slot)
	s.drop(entry{hash, slot})
}
