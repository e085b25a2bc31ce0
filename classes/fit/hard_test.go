package fit_test

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"testing"

	"github.com/fragpack/fragpack/classes/fit"
)

// pairs opens n bins that alternate between having room and having little
// load, then sends n items that need both. Band squeezes the fragilities.
func pairs(band, jitter float64) func(*rand.Rand, int, int) (float64, float64) {
	return func(r *rand.Rand, i, n int) (w, f float64) {
		shake := band * jitter * r.Float64()
		switch {
		case i >= n:
			return 0.4 + 0.3*band, 1 + 0.5*band + shake
		case i%2 == 0:
			return 0.6 + 0.4*band + shake, 1 + 0.99*band + shake
		default:
			return 0.6 + shake, 1 + shake
		}
	}
}

var hardInputs = []struct {
	name string
	item func(r *rand.Rand, i, n int) (w, f float64)
}{
	{"pairs", func(_ *rand.Rand, i, n int) (float64, float64) {
		if i >= n {
			return 0.55, 1.5
		}
		return [2]float64{1.3, 0.9}[i%2], [2]float64{1.99, 1}[i%2]
	}},
	{"narrow-pairs", pairs(1e-6, 0)},
	{"shaken-narrow-pairs", pairs(1e-6, 0.1)},
	{"random", func(r *rand.Rand, _, _ int) (float64, float64) { return 1 - r.Float64(), 1 + r.Float64() }},
	// No bin is better than another in both room and load, and every item just misses.
	{"staircase", func(r *rand.Rand, _, _ int) (float64, float64) { f := 1 + r.Float64(); return f * (0.5 + 1e-9), f }},
}

// BenchmarkHardInputs shows how first fit's cost per request grows with the
// bins, of which there are n or more. An operation is 2n arrivals and, with
// releases, n/2 of those.
func BenchmarkHardInputs(b *testing.B) {
	for _, input := range hardInputs {
		for _, releases := range []bool{false, true} {
			for _, n := range []int{10_000, 100_000, 1_000_000} {
				b.Run(fmt.Sprintf("%s/releases=%t/n=%d", input.name, releases, n), func(b *testing.B) {
					for b.Loop() {
						p, random := fit.New(fit.FirstFit, 2*n), rand.New(rand.NewPCG(1, 1))
						for i := range 2 * n {
							w, f := input.item(random, i, n)
							assign(b, p, strconv.Itoa(i), w, f)
							if releases && i >= n && i%2 == 0 {
								p.Release("", strconv.Itoa(random.IntN(i)))
							}
						}
					}
					b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(2*n*b.N), "ns/item")
				})
			}
		}
	}
}
