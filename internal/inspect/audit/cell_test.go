package audit

import (
	"math"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestASearchOfALargeCellEqualsALookAtEveryBin(t *testing.T) {
	random, c := rand.New(rand.NewPCG(1, 2)), &cell{bins: map[int32]*bin{}}
	outcomes := map[bool]int{}
	for range 20_000 {
		number := random.Int32N(200)
		if c.bins[number] == nil {
			c.bins[number] = newBin(false)
		}
		b, f := c.bins[number], float64(50+random.IntN(50))
		if b.Len() > 0 && random.IntN(3) > 0 {
			b.release(b.items[0])
		} else {
			b.assign(&item{w: f - float64(random.IntN(30)), f: f})
		}
		c.changed(number, b)

		end, w := []int{math.MaxInt, 100}[random.IntN(2)], float64(15+random.IntN(20))
		want, fits := 0, false
		for number, b := range c.bins {
			if int(number) < end && b.Len() > 0 {
				want, fits = want+1, fits || b.surelyTakes(w, f)
			}
		}
		used, found := c.search(end, need(w, f))
		if used != want || fits != (found >= 0) || (fits && (int(found) >= end || !c.bins[found].surelyTakes(w, f))) {
			t.Fatalf("it counts %d and finds %d; want %d, and a fit is %t", used, found, want, fits)
		}
		outcomes[fits]++
	}
	if min(outcomes[true], outcomes[false]) < 1000 {
		t.Errorf("the outcomes are %v", outcomes)
	}
}

func TestASumNeverDrifts(t *testing.T) {
	random, exact := rand.New(rand.NewPCG(1, 2)), new(big.Float).SetPrec(2200)
	var s sum
	var terms []float64
	for range 20_000 {
		x := random.Float64() * math.Pow(10, float64(random.IntN(60)-30))
		if i := random.IntN(8); i < len(terms) {
			x = -terms[i]
			terms = slices.Delete(terms, i, i+1)
		} else {
			terms = append(terms, x)
		}
		s.add(x)
		if want, _ := exact.Add(exact, big.NewFloat(x)).Float64(); math.Abs(s.value()-want) > 1e-15*want {
			t.Fatalf("got %g, want %g", s.value(), want)
		}
	}
}
