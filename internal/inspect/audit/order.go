package audit

import (
	"fmt"
	"maps"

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
	released bool // by a request that had it
}

// tombstone is the itemSeq of an id that is not live.
type tombstone struct {
	itemSeq
	left int64 // when the id was last live or asked about
	turn int   // how many tombstones had been made by then
}

// tombstones follows those of one class. On a trimmed log it may know a lower item_seq than the class
// did. It can then still tell that a request should have been stale, but not that it should not.
type tombstones struct {
	byID    map[itemKey]tombstone
	turns   int
	sweepAt int  // the size at which those that are forgotten are deleted
	unknown bool // some may be missing
}

// checkOrder is called with each event of a mobile class, and with its item if that is live before or after it.
// Now is the event's time, by the class's clock.
func (l *ledger) checkOrder(e *codec.Event, key itemKey, before, after *item, now int64) {
	all := &l.tombstones
	var n itemSeq
	if before != nil {
		n = before.order
	} else if old, ok := all.byID[key]; ok {
		delete(all.byID, key)
		if !all.isForgotten(old, now) {
			n = old.itemSeq
		}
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
	if after != nil {
		after.order = n
	} else if n.highest != 0 || all.unknown {
		all.add(key, n, now)
	}
}

func (all *tombstones) add(key itemKey, n itemSeq, now int64) {
	all.turns++
	if n.highest != 0 {
		all.byID[key] = tombstone{n, now, all.turns}
	}
	if len(all.byID) > all.sweepAt {
		maps.DeleteFunc(all.byID, func(_ itemKey, old tombstone) bool { return all.isForgotten(old, now) })
		all.sweepAt = len(all.byID)*5/4 + 1024
	}
}

func (all *tombstones) isForgotten(t tombstone, now int64) bool {
	return now-t.left > tombstoneMs || all.turns-t.turn >= maxTombstones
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
	case live != nil && renews && (!e.HasBin || e.Bin != int(live.bin)):
		l.violate(fmt.Sprintf("item %q is rejected as %s without its bin %d", e.ID, e.Reason, live.bin))
	}
}
