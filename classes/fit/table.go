package fit

// table finds slots by a hash, with open addressing and linear probing. It has no
// pointers for the collector to follow, and unlike a map it can be prefetched.
type table struct {
	entries []entry // the length is a power of two
	count   int
}

type entry struct {
	hash uint32 // 0 if the entry is empty, so a real one has inUse set
	slot int32
}

const inUse = 1 << 31

func newTable() table { return table{entries: make([]entry, 16)} }

// first returns the first slot with a hash that accept takes, or none.
func (t *table) first(hash uint32, accept func(slot int32) bool) int32 {
	mask := uint32(len(t.entries) - 1)
	for i := hash & mask; t.entries[i].hash != 0; i = (i + 1) & mask {
		if e := t.entries[i]; e.hash == hash && accept(e.slot) {
			return e.slot
		}
	}
	return none
}

// likely returns the first slot with a hash, or none, and does not read the slot.
func (t *table) likely(hash uint32) int32 { return t.first(hash, func(int32) bool { return true }) }

// prefetch reads what a search for a hash most likely will.
func (t *table) prefetch(hash uint32) (read int32) {
	mask := uint32(len(t.entries) - 1)
	return t.entries[hash&mask].slot + t.entries[(hash+3)&mask].slot
}

func (t *table) add(e entry) {
	t.count++
	if t.count > len(t.entries)/4*3 {
		old := t.entries
		t.entries = make([]entry, 2*len(old))
		for _, moved := range old {
			if moved.hash != 0 {
				t.enter(moved)
			}
		}
	}
	t.enter(e)
}

func (t *table) enter(e entry) {
	mask := uint32(len(t.entries) - 1)
	i := e.hash & mask
	for t.entries[i].hash != 0 {
		i = (i + 1) & mask
	}
	t.entries[i] = e
}

func (t *table) drop(e entry) {
	t.count--
	mask := uint32(len(t.entries) - 1)
	hole := e.hash & mask
	for t.entries[hole] != e {
		hole = (hole + 1) & mask
	}
	// Close the hole with entries that probed past it, so no tombstones pile up.
	for i := (hole + 1) & mask; t.entries[i].hash != 0; i = (i + 1) & mask {
		if (i-t.entries[i].hash)&mask >= (i-hole)&mask {
			t.entries[hole], hole = t.entries[i], i
		}
	}
	t.entries[hole] = entry{}
}
