package fit

import "math"

// tieTolerance makes rooms that are equal as decimals tie, relative to the limit.
const tieTolerance = 1e-14

// bestFit splits the bins at the item's fragility. Below it, a bin keeps its
// limit, and the best has the least room that is enough. Above it, the item
// sets the limit, and the best has the most load that the item bears.
type bestFit struct {
	byRoom treap // room, with the limit as value
	byLoad treap // -load, with -limit as value
}

func (x *bestFit) choose(c *cell, w, f float64) int32 {
	best, bestRoom, bestLimit := int32(none), math.Inf(1), 0.0
	consider := func(t *treap, from, bound float64) {
		number := t.first(from, bound)
		if number == none {
			return
		}
		// Keys carry rounding and padding, so a tie may sit a little further on.
		for last := t.key(number) + float64(2*tolerance*f); number != none && t.key(number) <= last; {
			b := &c.bins[number]
			limit := min(b.limit, f)
			room, slack := limit-b.load, float64(tieTolerance*max(limit, bestLimit))
			if room < bestRoom-slack || (room <= bestRoom+slack && number < best) {
				best, bestRoom, bestLimit = number, room, limit
			}
			number = t.first(math.Nextafter(t.key(number), math.Inf(1)), bound)
		}
	}
	consider(&x.byRoom, w, f)
	consider(&x.byLoad, w-padded(f), -f)
	return best
}

func (x *bestFit) update(number int32, b *bin) {
	x.byRoom.set(number, b.isOpen(), b.room(), b.limit)
	x.byLoad.set(number, b.isOpen(), -b.load, -b.limit)
}
