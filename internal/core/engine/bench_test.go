package engine_test

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/loadgen/workload"
	"github.com/fragpack/fragpack/internal/testkit"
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

// BenchmarkPacking times the packers alone, on radio users with 16-byte ids:
// while they fill to a million live items, and then in the steady state.
func BenchmarkPacking(b *testing.B) {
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

// BenchmarkOneCell shows how least waste's cost per request grows with the bins of
// a cell. An operation is the release of a random user, and an arrival.
func BenchmarkOneCell(b *testing.B) {
	for _, users := range []int{6, 60, 700, 8000, 90_000, 1_000_000} {
		b.Run(fmt.Sprint("users=", users), func(b *testing.B) {
			source, random := workload.Users("12345678", workload.Radio{Seed: 1, NoiseDBm: -113}), rand.New(rand.NewPCG(1, 1))
			local, live := testkit.Must(engine.NewLocal(config.DefaultRules(config.ByCell))), make([]codec.Request, users)
			pool, drawn := make([]codec.Request, 2*users+10_000), 0 // drawn beforehand, so that it is not timed
			for i := range pool {
				pool[i], _, _ = source.Next()
			}
			arrive := func(slot *codec.Request) {
				id := cmp.Or(slot.ID, pool[drawn%len(pool)].ID)
				*slot = pool[drawn%len(pool)]
				slot.ID, drawn = id, drawn+1
				decide(local, *slot)
			}
			replace := func() {
				slot := &live[random.IntN(users)]
				decide(local, codec.Request{Op: codec.Release, ID: slot.ID, Cell: slot.Cell})
				arrive(slot)
			}
			for i := range live {
				arrive(&live[i])
			}
			for range users {
				replace()
			}
			for b.Loop() {
				replace()
			}
			b.ReportMetric(float64(b.Elapsed())/float64(2*b.N), "ns/request")
			b.ReportMetric(float64(local.Bins()), "bins")
		})
	}
}
