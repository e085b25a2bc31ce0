package fit

// A bin that is a share u full, and holds n items, has the potential
//
//	u + u⁸/5 + 2 − 1/n
//
// and an empty one has none. The first term counts the room that is used up, also by an item that
// lowers the limit. The second keeps a little room free for signals that drift. The rest is concave in n,
// so small bins drain into large ones, and then close. docs/algorithms.md has the measurements.
const crowdingWeight = 0.2

// fullness is the part of the potential that depends on u. Each product is converted before it
// is added, which keeps some CPUs from fusing the two.
func fullness(u float64) float64 {
	square := u * u
	return u + float64(crowdingWeight*(square*square)*(square*square))
}

// moveCost returns what an item would add to a bin's potential.
func (b *bin) moveCost(w, f float64) float64 {
	if b.count == 0 {
		return fullness(w/f) + 1
	}
	n := float64(b.count)
	return fullness((b.load+w)/min(b.limit, f)) - fullness(b.load/b.limit) + 1/(n*(n+1))
}

// better returns the cheapest non-empty bin for an item that is in none, if that beats its own by
// more than gain. Otherwise it returns its own.
func (c *cell) better(own int32, w, f, gain float64) int32 {
	best := cheapest{own, own, c.bins[own].moveCost(w, f) - gain}
	c.candidates(w, f, func(number int32, b *bin) { best.offer(number, b.moveCost(w, f)) })
	return best.number
}
