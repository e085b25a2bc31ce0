package fit

import "math"

// The terms of the threshold; docs/algorithms.md has the formula.
const (
	thresholdScale = 0.8
	idleWeight     = 4
	roomWeight     = 0.25
)

// leastWaste takes the fitting bin of least cost, if that is under a threshold.
//
// Its choice depends only on the bins as they are now. So the idle room is a sum
// of whole numbers, which is the same in any order, and each product is converted
// before it is added, which keeps some CPUs from fusing the two.
type leastWaste struct {
	fills  []uint64 // by bin number: load/limit, in share units
	filled uint64   // their sum
}

func (x *leastWaste) choose(c *cell, w, f float64) int32 {
	bins := float64(c.used + 1)
	idle := float64(int64(c.used)*shareUnit-int64(x.filled)) / shareUnit
	threshold := thresholdScale / math.Sqrt(bins) * (float64(idleWeight*idle) + 1) / bins
	if number, cost := x.cheapest(c, w, f, threshold*roomWeight); cost < threshold {
		return number
	}
	return none
}

// cheapest returns the candidate of least cost, and the lowest number on a tie.
// The cost is the waste, plus roomPrice for each whole bin of room that is left.
func (*leastWaste) cheapest(c *cell, w, f, roomPrice float64) (number int32, cost float64) {
	best, own := nothingYet(), w/f
	c.candidates(w, f, func(number int32, b *bin) {
		after := (b.load + w) / min(b.limit, f)
		best.offer(number, (after-b.load/b.limit-own)+float64(roomPrice*(1-after)))
	})
	return best.number, best.cost
}

func (x *leastWaste) update(number int32, b *bin) {
	for int(number) >= len(x.fills) {
		x.fills = append(x.fills, 0)
	}
	x.filled -= x.fills[number]
	x.fills[number] = 0
	if b.count > 0 {
		x.fills[number] = share(b.load, b.limit)
	}
	x.filled += x.fills[number]
}
