package main

import (
	"fmt"
	"math"
	"math/rand/v2"
	"path/filepath"
	"strconv"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/tools/itemfile"
	"github.com/fragpack/fragpack/internal/tools/workload"
)

const (
	seeds    = 10
	noiseDBm = -113
)

// mix makes an endless source of items from a seed.
type mix struct {
	name  string
	items func(seed uint64) func() codec.Request
}

// normalUsers draws signals from a normal distribution in dB, and SNRs from a list.
func normalUsers(mean, deviation float64, snrs ...float64) mix {
	return mix{fmt.Sprintf("%g ± %g dBm, SNR %v dB", mean, deviation, snrs), func(seed uint64) func() codec.Request {
		random := rand.New(rand.NewPCG(seed, 3))
		return func() codec.Request {
			for {
				if signal, snr := mean+deviation*random.NormFloat64(), snrs[random.IntN(len(snrs))]; signal-noiseDBm >= snr {
					return codec.Request{SignalDBm: codec.Some(signal), MinSNRDB: codec.Some(snr)}
				}
			}
		}
	}}
}

func pooledInstances(dir string) mix {
	var pool []codec.Request
	for _, path := range must(filepath.Glob(filepath.Join(dir, "*.BPPFI"))) {
		rows := must(itemfile.Open(path, nil, itemfile.Options{}))
		for row, err := rows.Next(); err == nil; row, err = rows.Next() {
			pool = append(pool, row.Request)
		}
		check(rows.Close())
	}
	return mix{fmt.Sprintf("drawn from the %d items of the public instances", len(pool)), func(seed uint64) func() codec.Request {
		random := rand.New(rand.NewPCG(seed, 3))
		return func() codec.Request { return pool[random.IntN(len(pool))] }
	}}
}

// bins sums, over the seeds, the bins in use after n arrivals and then some
// turnovers, in each of which n random items leave and n new ones come.
func (m mix) bins(policy fit.Policy, r string, n, turnovers int) (total float64) {
	rules := config.DefaultDeployment().Rules
	rules.Policy, rules.R, rules.MinFragility, rules.MaxFragility = policy, must(classes.ParseRatio(r)), 1e-15, 1e5
	local := must(engine.NewLocal(rules))
	for seed := range uint64(seeds) {
		local.Reset()
		next, random, live := m.items(seed), rand.New(rand.NewPCG(seed, 4)), make([]codec.Request, n)
		for i := range n * (1 + turnovers) {
			slot := &live[i%n]
			if i >= n {
				slot = &live[random.IntN(n)]
				slot.Op = codec.Release
				local.Decide(core.Position{}, codec.Record{Request: *slot})
			}
			*slot = next()
			slot.ID, slot.Cell = strconv.Itoa(i), ""
			local.Decide(core.Position{}, codec.Record{Request: *slot})
		}
		total += float64(local.Bins())
	}
	return total
}

// refined counts bins, so unlike the other sections it gives the same figures on any machine.
func refined(*lab) {
	mixes := []mix{
		{"loadgen's users", func(seed uint64) func() codec.Request {
			users := workload.Users("", workload.Radio{Seed: seed, NoiseDBm: noiseDBm})
			return func() codec.Request {
				r, _, err := users.Next()
				return must(r, err)
			}
		}},
		normalUsers(-100, 8, -18, -14, -14, -9, -5), normalUsers(-100, 2, -18, -14, -14, -9, -5),
		normalUsers(-100, 4, -18, -14), normalUsers(-95, 12, -9, -5, -3),
	}
	if *instances != "" {
		mixes = append(mixes, pooledInstances(*instances))
	}
	header("mix", "3,000: best r", "30,000: best r", "30,000: default", "with releases: best r", "with releases: default")
	for _, m := range mixes {
		cells := []string{m.name}
		for i, size := range [][2]int{{3000, 0}, {30_000, 0}, {30_000, 2}} {
			ours, best, usual := m.bins(fit.RefinedFit, "2", size[0], size[1]), math.Inf(1), 0.0
			for _, r := range []string{"1.02", "1.05", "1.1", "1.15", "1.25", "1.5", "2", "3"} {
				bins := m.bins(fit.FirstFit, r, size[0], size[1])
				best = min(best, bins)
				if r == "1.5" {
					usual = bins
				}
			}
			for _, against := range []float64{best, usual}[:min(i+1, 2)] {
				cells = append(cells, fmt.Sprintf("%+.1f%%", 100*(ours/against-1)))
			}
		}
		row(cells...)
	}
}
