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
	round             bool           // differs from scan.round until the running scan has saved it
	id                [inlineID]byte // the id, or its slot in items.medium or items.long
}

// items stores live items and finds them by cell and id.
type items struct {
	slab[item]
	medium slab[[mediumID]byte]
	long   slab[[MaxIDBytes]byte]
	table  []entry // open addressing with linear probing; the length is a power of two
	count  int
	seed   maphash.Seed // random against crafted ids; no choice depends on it
}

type entry struct {
	hash uint32 // 0 if the entry is empty
	slot int32
}

func newItems() items { return items{table: make([]entry, 16), seed: maphash.MakeSeed()} }

func (s *items) hash(cell int32, id string) uint32 {
	const spread = 0x9e3779b1
	return (uint32(maphash.String(s.seed, id)) + uint32(cell)*spread) | 1<<31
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
	mask := uint32(len(s.table) - 1)
	for i := hash & mask; s.table[i].hash != 0; i = (i + 1) & mask {
		if e := s.table[i]; e.hash == hash {
			if it := s.at(e.slot); it.cell == cell && string(s.idOf(it)) == id {
				return e.slot
			}
		}
	}
	return none
}

func (s *items) insert(hash uint32, id string, value item) int32 {
	s.count++
	if s.count > len(s.table)/4*3 {
		old := s.table
		s.table = make([]entry, 2*len(old))
		for _, e := range old {
			if e.hash != 0 {
				s.enter(e)
			}
		}
	}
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
	s.enter(entry{hash, slot})
	return slot
}

func (s *items) enter(e entry) {
	mask := uint32(len(s.table) - 1)
	i := e.hash & mask
	for s.table[i].hash != 0 {
		i = (i + 1) & mask
	}
	s.table[i] = e
}

func (s *items) remove(hash uint32, slot int32) {
	switch it := s.at(slot); {
	case it.idLen > mediumID:
		s.long.give(it.idSlot())
	case it.idLen > inlineID:
		s.medium.give(it.idSlot())
	}
	s.give(slot)
	s.count--

	mask := uint32(len(s.table) - 1)
	hole := hash & mask
	for s.table[hole] != (entry{hash, slot}) {
		hole = (hole + 1) & mask
	}
	// Close the hole with entries that probed past it, so no tombstones pile up.
	for i := (hole + 1) & mask; s.table[i].hash != 0; i = (i + 1) & mask {
		if (i-s.table[i].hash)&mask >= (i-hole)&mask {
			s.table[hole], hole = s.table[i], i
		}
	}
	s.table[hole] = entry{}
}
