package fit

import "math"

// How far a bin's limit may lie below and above an item's fragility, relative
// to it and before the division by √(bins+1). Going up costs more: it lowers
// the limit for everything in the bin.
const (
	reachDown = 0.8
	reachUp   = 0.4
)

// refinedFit takes the fitting bin with the nearest limit at or below the
// item's fragility or, failing that, above it. A wide reach wastes a share of
// every bin and a narrow one keeps more bins open; at 1/√bins the two balance.
type refinedFit struct{ limitOrder }

func (x *refinedFit) choose(c *cell, w, f float64) int32 {
	scale := math.Sqrt(float64(c.used + 1))
	if n := x.down.first(-f, -w); n != none && c.bins[n].limit*(1+reachDown/scale) >= f {
		return n
	}
	if n := x.up.first(f, padded(f)-w); n != none && c.bins[n].limit <= f*(1+reachUp/scale) {
		return n
	}
	return none
}

// limitOrder finds the bins that an item fits, outwards from its fragility.
type limitOrder struct {
	down treap // -limit, with -room as value
	up   treap // limit, with the load as value
}

func (x *limitOrder) update(number int32, b *bin) {
	x.down.set(number, b.isOpen(), -b.limit, -b.room())
	x.up.set(number, b.isOpen(), b.limit, b.load)
}
