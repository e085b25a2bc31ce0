package audit

import (
	"fmt"

	"github.com/fragpack/fragpack/codec"
)

// checkDrop checks the rule drop-louder: an item is dropped just when its update is rejected as blocked or
// infeasible and its weight has risen. Live is the item that the event is about, if that is known.
func (l *ledger) checkDrop(e *codec.Event, p placed, live *item) {
	dropped := l.dropped
	l.dropped = nil
	fitsNowhere := e.Reason == codec.Blocked || e.Reason == codec.Infeasible
	switch {
	case dropped == nil:
	case !fitsNowhere || dropped.key != p.key:
		l.violate(fmt.Sprintf("item %q is dropped, but the next event does not reject its update", dropped.id))
	case e.W <= dropped.w:
		l.violate(fmt.Sprintf("item %q is dropped, though its weight goes from %g to %g", e.ID, dropped.w, e.W))
	case e.Reason == codec.Blocked && !l.partial && l.cells[e.Cell].keeps(dropped.bin, e):
		l.violate(fmt.Sprintf("item %q is dropped, though it fits bin %d", e.ID, dropped.bin))
	}
	switch {
	case e.Cause == codec.Dropped && !l.effective.DropLouder:
		l.violate(fmt.Sprintf("item %q is dropped, but the deployment has no drop-louder", e.ID))
	case e.Cause == codec.Dropped:
		l.dropped = new(p)
	case l.effective.DropLouder && fitsNowhere && live != nil && e.W > live.w:
		l.violate(fmt.Sprintf("item %q keeps bin %d, though its weight has risen to %g", e.ID, live.bin, e.W))
	}
}

// endFrame checks that no drop is cut off from its rejection.
func (l *ledger) endFrame() {
	if l.dropped != nil {
		l.violate(fmt.Sprintf("item %q is dropped, and its commit has no rejection", l.dropped.id))
		l.dropped = nil
	}
}
