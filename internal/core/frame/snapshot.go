package frame

import (
	"encoding/binary"
	"hash/crc32"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/internal/core"
)

// A snapshot is a run of chunks. Each is a CRC-32C of the rest, the version,
// the snapshot's Point, the chunk's index, and then whole items. The checksum
// comes first in every version, which tells a later format from damage. A chunk is
// of version 1 unless one of its items expires, and of version 3 if it has a tag or a tombstone.
const (
	snapshotVersion = 3
	checksumBytes   = 4
)

const (
	inActiveBin = 1 << iota
	inNewCell
	hasExpiry // since version 2
	hasTag    // since version 3, as are the rest
	hasTagFlag
	isTombstone
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Point is the moment in a class's history that a snapshot shows.
type Point struct {
	Seq       uint64        `json:"seq"`      // of the last event that it includes
	Position  core.Position `json:"position"` // of the request that this event answered
	StreamSeq uint64        `json:"frame"`    // of the frame that holds that event
}

// Snapshot gathers items into chunks.
type Snapshot struct {
	Point
	Items     int // and tombstones
	Effective core.EffectiveRules

	chunkBytes int
	chunks     [][]byte
	cell       string
}

// NewSnapshot starts a snapshot whose chunks close at the given size.
func NewSnapshot(at Point, chunkBytes int) *Snapshot {
	s := &Snapshot{Point: at, chunkBytes: chunkBytes}
	s.startChunk(0)
	return s
}

func (s *Snapshot) startChunk(capacity int) {
	b := append(make([]byte, checksumBytes, checksumBytes+capacity), 1)
	b = order.AppendUint64(appendPosition(order.AppendUint64(b, s.Seq), s.Position), s.StreamSeq)
	s.chunks, s.cell = append(s.chunks, order.AppendUint32(b, uint32(len(s.chunks)))), ""
}

// begin starts a record with its flags and any tag. It returns the chunk, and where the flags are.
func (s *Snapshot) begin(tag fit.Tag) (b []byte, start int) {
	if last := s.chunks[len(s.chunks)-1]; len(last) >= s.chunkBytes {
		s.startChunk(len(last) + 1024)
	}
	b = append(s.chunks[len(s.chunks)-1], 0)
	start = len(b) - 1
	if tag != (fit.Tag{}) {
		b[checksumBytes], b[start] = snapshotVersion, hasTag
		b = binary.AppendUvarint(b, tag.Number)
	}
	if tag.Flag {
		b[start] |= hasTagFlag
	}
	s.Items++
	return b, start
}

// Tombstone is the highest item_seq of an id that is not live.
type Tombstone struct {
	Key     uint64 // a hash of the cell and the id
	Highest fit.Tag
	Time    int64 // by the class's clock
}

// AddTombstone appends a tombstone. They keep their order.
func (s *Snapshot) AddTombstone(m Tombstone) {
	b, start := s.begin(m.Highest)
	b[start] |= isTombstone
	s.chunks[len(s.chunks)-1] = binary.AppendUvarint(order.AppendUint64(b, m.Key), uint64(m.Time))
}

// Add appends an item.
func (s *Snapshot) Add(it fit.Saved) {
	b, start := s.begin(it.Tag)
	if it.Active {
		b[start] |= inActiveBin
	}
	if it.Cell != s.cell {
		b[start] |= inNewCell
		b, s.cell = appendText(b, it.Cell), it.Cell
	}
	b = binary.AppendUvarint(appendFloats(appendText(b, it.ID), it.W, it.F), uint64(it.Bin))
	if it.Expiry != (fit.Expiry{}) {
		b[checksumBytes] = max(b[checksumBytes], 2)
		b[start] |= hasExpiry
		b = binary.AppendUvarint(binary.AppendUvarint(b, uint64(it.Expiry.Deadline)), it.Expiry.Order)
	}
	s.chunks[len(s.chunks)-1] = b
}

// Chunks seals the chunks and returns them.
func (s *Snapshot) Chunks() [][]byte {
	for _, chunk := range s.chunks {
		order.PutUint32(chunk, crc32.Checksum(chunk[checksumBytes:], castagnoli))
	}
	return s.chunks
}

// Item is an item of a snapshot, as [fit.Packer.Restore] takes it, or else only a tombstone.
type Item struct {
	fit.Placement
	Active    bool
	Expiry    fit.Expiry
	Tag       fit.Tag
	Tombstone Tombstone
}

// IsTombstone reports whether the item is not a live one.
func (it *Item) IsTombstone() bool { return it.F == 0 }

// ReadChunk checks that data is the given chunk of the given snapshot, and
// appends its items.
func ReadChunk(data []byte, at Point, index int, items []Item) ([]Item, error) {
	if len(data) <= checksumBytes || order.Uint32(data) != crc32.Checksum(data[checksumBytes:], castagnoli) {
		return nil, core.ErrDamaged
	}
	c := cursor{data: string(data[checksumBytes:])}
	if c.byte() > snapshotVersion {
		return nil, core.ErrVersion
	}
	if (Point{c.uint64(), c.position(), c.uint64()}) != at || c.uint32() != uint32(index) {
		return nil, core.ErrDamaged
	}
	var pl fit.Placement
	for c.data != "" {
		flags := c.byte()
		tag := fit.Tag{Flag: flags&hasTagFlag != 0}
		if flags&hasTag != 0 {
			tag.Number = c.varint()
		}
		if flags&isTombstone != 0 {
			items = append(items, Item{Tombstone: Tombstone{c.uint64(), tag, int64(c.varint())}})
			continue
		}
		if flags&inNewCell != 0 {
			pl.Cell = c.text()
		}
		pl.ID, pl.W, pl.F, pl.Bin = c.text(), c.float(), c.float(), int(c.varint())
		it := Item{Placement: pl, Active: flags&inActiveBin != 0, Tag: tag}
		if flags&hasExpiry != 0 {
			it.Expiry = fit.Expiry{Deadline: int64(c.varint()), Order: c.varint()}
		}
		items = append(items, it)
	}
	return items, c.err()
}
