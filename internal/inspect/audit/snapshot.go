package audit

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/fragpack/fragpack/internal/core/frame"
)

// snapshot is the items that were live after event seq.
type snapshot struct {
	seq, streamSeq uint64
	undated        int64     // of its effective rules
	chunks         [][]saved // so that each can be let go of as the ledger takes it in
	items          int
	cells          []string
	places         map[string]int32 // in cells
}

// saved is an item whose index is the place of its cell.
type saved struct {
	key itemKey
	item
}

func (s *snapshot) add(items []frame.Item) {
	chunk := make([]saved, 0, len(items))
	for _, it := range items {
		if it.IsTombstone() {
			continue
		}
		place, ok := s.places[it.Cell]
		if !ok {
			place, s.cells = int32(len(s.cells)), append(s.cells, strings.Clone(it.Cell))
			s.places[s.cells[place]] = place
		}
		chunk = append(chunk, saved{keyOf(it.Cell, it.ID), item{
			w: it.W, f: it.F, deadline: cmp.Or(it.Expiry.Deadline, max(s.undated, 0)), bin: int32(it.Bin), index: place,
			order: itemSeq{it.Tag.Number, it.Tag.Flag},
		}})
	}
	if len(chunk) > 0 {
		s.chunks, s.items = append(s.chunks, chunk), s.items+len(chunk)
	}
}

// meetSnapshot learns the remaining items once the log has reached the snapshot.
func (l *ledger) meetSnapshot() {
	if l.snapshot == nil || l.seq != l.snapshot.seq {
		return
	}
	for i, chunk := range l.snapshot.chunks {
		for j := range chunk {
			l.meet(&chunk[j])
		}
		l.snapshot.chunks[i] = nil
	}
	if len(l.live) != l.snapshot.items {
		l.violate(fmt.Sprintf("the events leave %d items live, but the snapshot holds %d", len(l.live), l.snapshot.items))
	}
	l.partial, l.snapshot = false, nil
	for _, c := range l.cells {
		for _, b := range c.bins {
			b.past = nil
		}
	}
}

func (l *ledger) meet(s *saved) {
	p := placed{key: s.key, cell: l.snapshot.cells[s.index], w: s.w, f: s.f, bin: int(s.bin)}
	it := l.confirm(p, l.live[s.key])
	if it == nil {
		return
	}
	if s.order.highest != 0 {
		it.order = s.order
	}
	if l.snapshot.undated != l.effective.Undated { // the ttl was turned on or off after the event
		return
	}
	if it.deadline != 0 && it.deadline != s.deadline {
		l.violate(fmt.Sprintf("%s expires at %d, but by its events at %d", p, s.deadline, it.deadline))
	}
	it.deadline = s.deadline
}
