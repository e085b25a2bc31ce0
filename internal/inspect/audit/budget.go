package audit

import (
	"cmp"
	"fmt"
	"math"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
)

// budget returns the most bins that an event's request allowed its cell; 0 is no limit.
func (l *ledger) budget(e *codec.Event) int {
	if e.MaxBins.Set {
		return e.MaxBins.Value
	}
	return int(l.effective.MaxBins)
}

// closesFrom returns the first bin that a lowered budget has closed to an event's item.
func (l *ledger) closesFrom(e *codec.Event) (number int, closes bool) {
	if e.MaxBins.Set || !l.effective.Lowered || l.effective.MaxBins == 0 {
		return math.MaxInt, false
	}
	return int(l.effective.MaxBins), true
}

// checkBudget is called before an event's item is put in a bin that it was not in.
func (l *ledger) checkBudget(e *codec.Event) {
	c, budget := l.cells[e.Cell], l.budget(e)
	closed, closes := l.closesFrom(e)
	if e.Bin >= closed {
		l.violate(fmt.Sprintf("item %q enters bin %d of cell %q, which a budget of %d closes", e.ID, e.Bin, e.Cell, budget))
	}
	if l.partial || c == nil || budget == 0 || closes {
		return
	}
	if c.used >= budget && c.isEmpty(e.Bin) {
		l.violate(fmt.Sprintf("item %q opens bin %d of cell %q, which passes the budget of %d", e.ID, e.Bin, e.Cell, budget))
	}
}

// checkUpdate takes the item out of its old bin, and checks that it moves only if it may.
func (l *ledger) checkUpdate(e *codec.Event, old *item) {
	if l.rules.ClassifyBy != config.ByCell {
		l.violate("there is an update, but the deployment does not classify by cell")
	}
	if old == nil {
		if !l.partial {
			l.violate(fmt.Sprintf("item %q is updated, but is not live", e.ID))
		}
		return
	}
	was := int(old.bin)
	if was != e.FromBin {
		l.violate(fmt.Sprintf("item %q is said to come from bin %d, but was in bin %d", e.ID, e.FromBin, old.bin))
	}
	from := l.cells[e.Cell].bins[old.bin]
	l.takeOut(e.Cell, old)
	closed, _ := l.closesFrom(e)
	switch {
	case l.partial:
	case e.Bin == was && was >= closed:
		if room := l.findRoom(e); room != "" {
			l.violate(fmt.Sprintf("item %q stays in the closed bin %d, though %s", e.ID, e.Bin, room))
		}
	case e.Bin == was, was >= closed, from.Len() > 0 && !from.surelyTakes(e.W, e.F):
	case l.effective.MoveGain < 0:
		l.violate(fmt.Sprintf("item %q moves to bin %d, though it still fits bin %d", e.ID, e.Bin, was))
	case l.cells[e.Cell].isEmpty(e.Bin) && (l.effective.Policy != "spread" || l.budget(e) == 0):
		l.violate(fmt.Sprintf("item %q opens bin %d by choice", e.ID, e.Bin))
	}
	if e.Bin != was {
		l.checkBudget(e)
	}
}

// findRoom says where an event's item, which is in no bin, could have gone. It is empty if there is no such place.
func (l *ledger) findRoom(e *codec.Event) string {
	c, budget := l.cells[e.Cell], l.budget(e)
	closed, _ := l.closesFrom(e)
	if used, found := c.search(closed, need(e.W, e.F)); found >= 0 {
		return fmt.Sprint("it fits bin ", found)
	} else if budget == 0 || used < budget {
		return fmt.Sprintf("cell %q has not spent its budget", e.Cell)
	}
	return ""
}

// checkBlocked checks that the budget was spent, and that the item fitted nowhere.
// If the item is live, then it is an update that was blocked.
func (l *ledger) checkBlocked(e *codec.Event, live *item) {
	if l.partial {
		return
	}
	var room string
	if live != nil {
		own := l.cells[e.Cell].bins[live.bin]
		own.release(live)
		keeps := l.cells[e.Cell].keeps(int(live.bin), e)
		own.assign(live)
		if keeps {
			room = fmt.Sprint("it fits bin ", live.bin)
		}
	}
	if room := cmp.Or(room, l.findRoom(e)); room != "" {
		l.violate(fmt.Sprintf("item %q is blocked, though %s", e.ID, room))
	}
}
