package main

import (
	"fmt"
	"math"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/core/engine"
)

const seeds = 10

// bins sums, over the seeds, the bins in use after some churn.
func (m mix) bins(policy fit.Policy, r string, n, turnovers int) (total float64) {
	rules := config.DefaultDeployment().Rules
	rules.Policy, rules.R, rules.MinFragility, rules.MaxFragility = policy, must(classes.ParseRatio(r)), 1e-15, 1e5
	local := must(engine.NewLocal(rules))
	for seed := range uint64(seeds) {
		local.Reset()
		m.churn(local, seed, n, turnovers, func(*codec.Event) {})
		total += float64(local.Bins())
	}
	return total
}

// refined counts bins, so unlike the other sections it gives the same figures on any machine.
func refined(*lab) {
	mixes := []mix{
		loadgensUsers(),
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
