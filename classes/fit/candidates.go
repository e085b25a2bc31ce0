package fit

import "math"

// A cell of up to fewBins has all its bins weighed. In a larger one, the
// candidates are the nearestBins that fit on each side of the item's fragility.
const (
	fewBins     = 64
	nearestBins = 4
)

// candidates offers weigh a bounded number of the open bins that an item fits, in no particular order.
func (c *cell) candidates(w, f float64, weigh func(number int32, b *bin)) {
	need := spotFor(w, f)
	offer := func(number int32) (fits bool) {
		b := &c.bins[number]
		fits = b.spot().admits(need)
		if fits {
			weigh(number, b)
		}
		return fits
	}
	if len(c.bins) <= fewBins {
		for number := range c.bins {
			offer(int32(number))
		}
		return
	}
	if c.byLimit == nil {
		c.byLimit = &limitOrder{}
		for number := range c.bins {
			c.byLimit.update(int32(number), &c.bins[number])
		}
	}
	most := nearestBins
	if c.used <= fewBins {
		most = fewBins
	}
	c.byLimit.down.walk(-f, -w, most, offer)
	c.byLimit.up.walk(math.Nextafter(f, math.Inf(1)), padded(f)-w, most, offer)
}

// cheapest keeps the best of the bins that it is offered. An item's own bin wins a tie, and then the lowest number.
type cheapest struct {
	number, own int32
	cost        float64
}

func nothingYet() cheapest { return cheapest{none, none, math.Inf(1)} }

func (c *cheapest) offer(number int32, cost float64) {
	if cost < c.cost || (cost == c.cost && c.number != c.own && number < c.number) {
		c.number, c.cost = number, cost
	}
}
