package fit

import (
	"math"
	"math/big"
)

// tolerance is how far a load may pass a limit, relative to the limit, so that
// decimals add up as typed. It lies midway between the 1e-13 that must fit and
// the 1e-12 that must not.
const tolerance = 5e-13

// padded returns the most load that a fragility bears. The conversion stops
// the compiler from fusing the product with a later sum on some CPUs.
func padded(f float64) float64 { return float64(f * (1 + tolerance)) }

// bin is one bin of a cell.
//
// Its load is the exact sum of its weights, rounded once. So it never drifts,
// and a recovered bin has the very load that the original had.
type bin struct {
	load   float64
	rest   float64 // load + rest is the exact sum; NaN if that takes more than two floats
	limit  float64 // the least fragility
	top    int32   // slot of the most fragile item, the root of the bin's heap
	count  int32
	listed bool // in the cell's list of free numbers
	closed bool // to new items, by a budget that was lowered
}

// isOpen reports whether the bin is in use, and may take more.
func (b *bin) isOpen() bool { return b.count > 0 && !b.closed }

// keeps reports whether an item that was taken out of the bin may go back with a new size.
func (b *bin) keeps(w, f float64) bool {
	return b.count == 0 || newSpot(b.load, b.room()).admits(spotFor(w, f))
}

func (b *bin) room() float64 { return padded(b.limit) - b.load }

// spot is what decides whether an item fits a bin. It holds the bits of the two
// floats, which order as the floats do but compare without a branch to mispredict.
type spot struct{ load, room int64 }

// noSpot admits nothing.
var noSpot = spot{load: math.MaxInt64}

func newSpot(load, room float64) spot {
	return spot{int64(math.Float64bits(load)), max(0, int64(math.Float64bits(room)))}
}

func (b *bin) spot() spot {
	if !b.isOpen() {
		return noSpot
	}
	return newSpot(b.load, b.room())
}

// spotFor returns the most load and the least room that an item can do with.
func spotFor(w, f float64) spot { return newSpot(padded(f)-w, w) }

func (s spot) admits(need spot) bool { return (s.room-need.room)|(need.load-s.load) >= 0 }

// wideSums holds the sums that two floats cannot, by bin number. It takes
// weights some 15 orders of magnitude apart in one bin to get here.
type wideSums map[int32]*big.Float

// widePrecision spans every float64.
const widePrecision = 2200

// add changes the load of bin b by w, which is negative for a release.
func (sums *wideSums) add(number int32, b *bin, w float64) {
	high, carry := twoSum(b.load, w)
	low, lost := twoSum(b.rest, carry)
	if lost == 0 {
		b.load, b.rest = twoSum(high, low)
		return
	}
	sum := (*sums)[number]
	if sum == nil {
		sum = big.NewFloat(b.load).SetPrec(widePrecision)
		sum.Add(sum, big.NewFloat(b.rest))
		if *sums == nil {
			*sums = wideSums{}
		}
		(*sums)[number] = sum
	}
	var accuracy big.Accuracy
	b.load, accuracy = sum.Add(sum, big.NewFloat(w)).Float64()
	b.rest = math.NaN()
	if accuracy == big.Exact {
		b.rest = 0
		delete(*sums, number)
	}
}

// twoSum returns a+b rounded, and exactly what the rounding lost (Knuth).
func twoSum(a, b float64) (sum, lost float64) {
	sum = a + b
	fromB := sum - a
	return sum, (a - (sum - fromB)) + (b - fromB)
}
