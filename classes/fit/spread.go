package fit

// Under [Spread], a bin that is a share u full and holds n items has the potential
//
//	spreadScale × (u + 2u³ + k × (2 − 1/n))
//
// and an empty one has none. It is convex in u, so the load evens out. k is how many of the spare bins are in
// use. Its term is concave in n, so small bins then drain. docs/algorithms.md has the measurements.
const (
	spareBins   = 2
	spreadScale = 0.35 // suits the usual move gain
)

// pressure is the part of the potential that depends on u. The product is converted before it is added, which
// keeps some CPUs from fusing the two.
func pressure(u float64) float64 { return u + float64(2*u*u*u) }

func (c *cell) spreads(policy Policy) bool { return policy == Spread && c.maxBins > 0 }

// spread returns the bin to whose potential an item that is in no bin adds least, or none. If the
// item may stay in a bin of its own, another must beat that by more than gain.
func (c *cell) spread(own int32, w, f, gain float64) int32 {
	empty := c.maxBins - (c.used - c.usedClosed)
	if own != none && c.bins[own].count == 0 {
		empty--
	}
	k := float64(spareBins - min(max(empty, 0), spareBins))
	cost := func(b *bin) float64 {
		if b.count == 0 {
			return pressure(w/f) + k
		}
		n := float64(b.count)
		return pressure((b.load+w)/min(b.limit, f)) - pressure(b.load/b.limit) + k/(n*(n+1))
	}
	best := nothingYet()
	if own != none {
		best = cheapest{own, own, cost(&c.bins[own]) - gain/spreadScale}
	}
	c.candidates(w, f, func(number int32, b *bin) { best.offer(number, cost(b)) })
	if empty > spareBins || (empty > 0 && best.number == none) {
		best.offer(c.lowestEmpty(), pressure(w/f))
	}
	return best.number
}
