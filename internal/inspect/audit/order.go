package audit

import (
	"fmt"
	"maps"
	"strings"

	"github.com/fragpack/fragpack/codec"
)

// What the contract says of the item_seqs of ids that are not live.
const (
	tombstoneMs   = 60_000
	maxTombstones = 1 << 18
)

// itemSeq is the highest item_seq that the log shows for an id.
type itemSeq struct {
	highest  uint64
	released bool  // by a request that had it
	left     int64 // when the id was last live or asked about, if it is not live now
	turn     int   // how many tombstones had been made by then
}

// itemSeqs follows item_seq in one class. On a trimmed log it may know a lower item_seq than the class
// did. It can then still tell that a request should have been stale, but not that it should not.
type itemSeqs struct {
	byID    map[itemKey]itemSeq
	turns   int
	unknown bool // some may be missing
}

// checkOrder is called with each event of a mobile class. Now is its time, by the class's clock.
func (l *ledger) checkOrder(e *codec.Event, now int64) {
	all, key := &l.itemSeqs, itemKey{e.Cell, e.ID}
	n, had := all.byID[key]
	if had && all.isForgotten(n, now) {
		n = itemSeq{}
	}
	releases := e.Kind == codec.Released || e.Op == codec.Release
	overtaken := e.ItemSeq != 0 && (e.ItemSeq < n.highest || (e.ItemSeq == n.highest && n.released && !releases))
	switch stale := e.Reason == codec.Stale; {
	case overtaken && !stale:
		l.violate(fmt.Sprintf("item %q is decided with item_seq %d, after %d", e.ID, e.ItemSeq, n.highest))
	case stale && !overtaken && (!all.unknown || e.ItemSeq == 0):
		l.violate(fmt.Sprintf("item %q is stale with item_seq %d, though the highest is %d", e.ID, e.ItemSeq, n.highest))
	case !stale && e.ItemSeq >= max(n.highest, 1):
		n = itemSeq{highest: e.ItemSeq, released: releases}
	}
	n.left = 0
	if l.live[key] == nil {
		if n.highest != 0 || all.unknown {
			all.turns++
		}
		n.left, n.turn = now, all.turns
	}
	if n.highest == 0 {
		delete(all.byID, key)
		return
	}
	all.byID[itemKey{strings.Clone(e.Cell), strings.Clone(e.ID)}] = n
	if len(all.byID) > len(l.live)+2*maxTombstones {
		maps.DeleteFunc(all.byID, func(_ itemKey, old itemSeq) bool { return all.isForgotten(old, now) })
	}
}

func (all *itemSeqs) isForgotten(n itemSeq, now int64) bool {
	return n.left != 0 && (now-n.left > tombstoneMs || all.turns-n.turn >= maxTombstones)
}

// checkMobile checks what only a mobile class may say, and what it must. Live is the item, if that is known.
func (l *ledger) checkMobile(e *codec.Event, live *item) {
	renews := e.Reason == codec.Blocked || e.Reason == codec.Infeasible || e.Reason == codec.IDInUse
	switch {
	case !l.effective.Mobile && (e.HasBin || e.ItemSeq != 0 || e.Reason == codec.Stale):
		l.violate(fmt.Sprintf("item %q is answered as in a mobile deployment, and this is none", e.ID))
	case !l.effective.Mobile:
	case e.HasBin && (!renews || (live == nil && !l.partial)):
		l.violate(fmt.Sprintf("item %q is rejected as %s with a bin, which only renews a live item", e.ID, e.Reason))
	case live != nil && renews && (!e.HasBin || e.Bin != live.bin):
		l.violate(fmt.Sprintf("item %q is rejected as %s without its bin %d", e.ID, e.Reason, live.bin))
	}
}
