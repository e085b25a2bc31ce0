package audit

import (
	"fmt"
	"maps"
	"slices"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
)

// budget returns the most bins that an event's request allowed its cell; 0 is no limit.
func (l *ledger) budget(e *codec.Event) int {
	if e.MaxBins.Set {
		return e.MaxBins.Value
	}
	return l.rules.MaxBins
}

// checkBudget is called before an event's item is put in its bin.
func (l *ledger) checkBudget(e *codec.Event) {
	c, budget := l.cells[e.Cell], l.budget(e)
	if l.partial || c == nil || budget == 0 {
		return
	}
	if b := c.bins[e.Bin]; c.used >= budget && (b == nil || b.Len() == 0) {
		l.violate(fmt.Sprintf("item %q opens bin %d of cell %q, which passes the budget of %d", e.ID, e.Bin, e.Cell, budget))
	}
}

// checkUpdate takes the item out of its old bin, and checks that it moves only if it must.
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
	if old.bin != e.FromBin {
		l.violate(fmt.Sprintf("item %q is said to come from bin %d, but was in bin %d", e.ID, e.FromBin, old.bin))
	}
	from := l.cells[e.Cell].bins[old.bin]
	l.remove(old)
	if e.Bin == old.bin {
		return
	}
	if !l.partial && (from.Len() == 0 || from.surelyTakes(e.W, e.F)) {
		l.violate(fmt.Sprintf("item %q moves to bin %d, though it still fits bin %d", e.ID, e.Bin, old.bin))
	}
	l.checkBudget(e)
}

// checkBlocked checks that the budget was spent, and that the item fitted nowhere.
// If the item is live, then it is an update that was blocked.
func (l *ledger) checkBlocked(e *codec.Event, live *item) {
	if l.partial {
		return
	}
	c, budget := l.cells[e.Cell], l.budget(e)
	if c == nil || budget == 0 || c.used < budget {
		l.violate(fmt.Sprintf("item %q is blocked, though cell %q has not spent its budget", e.ID, e.Cell))
		return
	}
	if live != nil {
		own := c.bins[live.bin]
		own.release(live)
		defer own.assign(live)
	}
	for _, number := range slices.Sorted(maps.Keys(c.bins)) {
		alone := live != nil && number == live.bin && c.bins[number].Len() == 0
		if alone || c.bins[number].surelyTakes(e.W, e.F) {
			l.violate(fmt.Sprintf("item %q is blocked, though it fits bin %d", e.ID, number))
			return
		}
	}
}
