package engine_test

import (
	"cmp"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/testkit"
	"github.com/fragpack/fragpack/internal/tools/workload"
)

const (
	liveItems = 1_000_000
	// round is how many requests the partitioner sorts into frames at a time, under full load.
	round = 8192
)

// step is one request to the packer of one class.
type step struct {
	class   int
	release bool
	fit.Item
}

// radioSteps returns a million arrivals, and then a million more, each after
// the release of a random live user. They come in rounds, class by class.
func radioSteps() (filling, steady []step) {
	classifier := testkit.Must(engine.NewClassifier(testkit.Rules("1.5")))
	first, _ := testkit.Must(testkit.Rules("1.5").Scheme()).Range()
	users, random := workload.Users("12345678", workload.Radio{Seed: 1, NoiseDBm: -113}), rand.New(rand.NewPCG(1, 1))
	arrive := func() step {
		request, _, _ := users.Next()
		r := codec.Record{Request: request}
		classifier.Classify(&r)
		return step{class: r.Class.Value - first, Item: fit.Item{Cell: r.Cell, ID: r.ID, W: r.W, F: r.F}}
	}
	for range liveItems {
		filling = append(filling, arrive())
	}
	live := slices.Clone(filling)
	for range liveItems {
		leaver := &live[random.IntN(liveItems)]
		steady = append(steady, step{leaver.class, true, leaver.Item}, arrive())
		*leaver = steady[len(steady)-1]
	}
	for _, steps := range [][]step{filling, steady} {
		for one := range slices.Chunk(steps, round) {
			slices.SortStableFunc(one, func(a, b step) int { return cmp.Compare(a.class, b.class) })
			for i := range one {
				one[i].ID = strings.Clone(one[i].ID) // side by side, as in a frame
			}
		}
	}
	return filling, steady
}

func run(b *testing.B, packers []*fit.Packer, steps []step) {
	soon := make([]fit.Item, 0, fit.PrefetchItems)
	for i := range steps {
		s := &steps[i]
		if len(soon) == 0 {
			for _, next := range steps[i:min(len(steps), i+fit.PrefetchItems)] {
				if next.class == s.class {
					soon = append(soon, next.Item)
				}
			}
			packers[s.class].Prefetch(soon)
		}
		soon = soon[:len(soon)-1]
		if s.release {
			if _, ok := packers[s.class].Release(s.Cell, s.ID); !ok {
				b.Fatal("an item is lost")
			}
		} else if _, _, err := packers[s.class].Assign(s.Item); err != nil {
			b.Fatal(err)
		}
	}
}

func heap() (live, allocations float64) {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return float64(m.HeapAlloc), float64(m.Mallocs)
}

// BenchmarkPackers times the packers alone, on radio users with 16-byte ids:
// while they fill to a million live items, and then in the steady state.
func BenchmarkPackers(b *testing.B) {
	filling, steady := radioSteps()
	for _, policy := range fit.Policies() {
		b.Run(string(policy), func(b *testing.B) {
			for b.Loop() {
				packers := make([]*fit.Packer, 400)
				for i := range packers {
					packers[i] = fit.New(policy, 2*liveItems)
				}
				timed := func(steps []step, unit string) {
					began := b.Elapsed()
					run(b, packers, steps)
					b.ReportMetric(float64(b.Elapsed()-began)/float64(len(steps)), unit)
				}
				empty, _ := heap()
				timed(filling, "ns/arrival")
				_, before := heap()
				timed(steady, "ns/steady-request")
				full, after := heap()
				b.ReportMetric((after-before)/float64(len(steady)), "allocs/steady-request")
				b.ReportMetric((full-empty)/liveItems, "B/live-item")
				runtime.KeepAlive(packers)
			}
		})
	}
}
