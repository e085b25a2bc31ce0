package main

import (
	"fmt"
	"math/rand/v2"
	"sort"
	"strconv"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/core/bound"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/loadgen/workload"
)

// The sections in this file count bins, so they give the same figures on any machine.

// packing is one way to pack a cell.
type packing struct {
	name  string
	rules config.Rules
}

func byFragility(r string) packing {
	rules := config.DefaultRules(config.ByFragility)
	rules.R = must(classes.ParseRatio(r))
	return packing{"first fit, r = " + r, rules}
}

func byCell(policy fit.Policy) packing {
	rules := config.DefaultRules(config.ByCell)
	rules.Policy = policy
	return packing{"by cell, " + string(policy), rules}
}

// spreads are loadgen's users, and signals that the policy's constants were not chosen on.
func spreads() []mix {
	return []mix{
		loadgensUsers(), normalUsers(-100, 2, -18, -14, -14, -9, -5), normalUsers(-100, 4, -14),
		normalUsers(-95, 12, -18, -14, -14, -9, -5), normalUsers(-90, 20, -18, -14),
	}
}

// overBound returns the bins over the lower bound, summed over cells of n users
// who have each been replaced five times. The cells hold 60,000 users in all.
func (m mix) overBound(rules config.Rules, n int) float64 {
	const users, turnovers = 60_000, 5
	local, bins, least := must(engine.NewLocal(rules)), 0, 0
	for seed := range uint64(users / n) {
		local.Reset()
		tally := bound.New(bound.Exact)
		m.churn(local, seed, n, turnovers, tally.Apply)
		bins, least = bins+local.Bins(), least+tally.Bins()
	}
	return float64(bins) / float64(least)
}

// blockedShare offers one cell Poisson arrivals with exponential holding times.
func (m mix) blockedShare(rules config.Rules, erlangs float64) float64 {
	const warmUp, arrivals = 5000, 200_000
	local, next, random := must(engine.NewLocal(rules)), m.items(1), rand.New(rand.NewPCG(1, 6))
	var live []string
	blocked := 0
	for i := 0; i < warmUp+arrivals; {
		// Arrivals come at the rate erlangs, and each live user leaves at the rate 1.
		if draw := random.Float64() * (erlangs + float64(len(live))); draw < float64(len(live)) {
			decide(local, codec.Request{Op: codec.Release, ID: live[int(draw)]})
			live[int(draw)], live = live[len(live)-1], live[:len(live)-1]
			continue
		}
		i++
		r := next()
		r.ID = strconv.Itoa(i)
		if e := decide(local, r); e.Kind == codec.Assigned {
			live = append(live, r.ID)
		} else if i > warmUp {
			blocked++
		}
	}
	return float64(blocked) / arrivals
}

// capacity returns the most whole erlangs at which at most 2% of arrivals are blocked.
func (m mix) capacity(rules config.Rules, channels int) int {
	rules.MaxBins = channels
	return sort.Search(64*channels, func(erlangs int) bool { return m.blockedShare(rules, float64(erlangs+1)) > 0.02 })
}

// play returns the bins that an adversary forces, and its optimum.
func play(rules config.Rules, adversary workload.Workload) (bins, optimum int) {
	local := must(engine.NewLocal(rules))
	for r, _, err := adversary.Next(); err == nil; r, _, err = adversary.Next() {
		if e := decide(local, r); adversary.Observe != nil {
			adversary.Observe(e)
		}
	}
	return local.Bins(), adversary.Optimum()
}

func cells(*lab) {
	packings := []packing{byFragility("1.5"), byFragility("4"), byCell(fit.FirstFit), byCell(fit.LeastWaste)}
	names := func(first ...string) []string {
		for _, r := range packings {
			first = append(first, r.name)
		}
		return first
	}
	header(names("bins over the lower bound", "users in a cell")...)
	for _, m := range spreads() {
		for _, n := range []int{30, 100, 300, 3000} {
			columns := []string{m.name, commas(n)}
			for _, r := range packings {
				columns = append(columns, fmt.Sprintf("%.3f", m.overBound(r.rules, n)))
			}
			row(columns...)
		}
	}

	fmt.Println()
	header("erlangs at 2% blocking: first fit / least waste", "8 channels", "16", "32")
	for _, m := range spreads() {
		columns := []string{m.name}
		for _, channels := range []int{8, 16, 32} {
			columns = append(columns,
				fmt.Sprint(m.capacity(packings[2].rules, channels), " / ", m.capacity(packings[3].rules, channels)))
		}
		row(columns...)
	}

	fmt.Println()
	header(names("bins against the optimum")...)
	for _, adversary := range []struct {
		name  string
		start func() (workload.Workload, error)
	}{
		{"lower-bound", func() (workload.Workload, error) { return workload.LowerBound("", 1e-30, 1e30) }},
		{"any-fit, k = 8", func() (workload.Workload, error) { return workload.AnyFit("", 8, 100) }},
		{"next-fit, r = 8", func() (workload.Workload, error) { return workload.NextFit("", 8, 100) }},
	} {
		columns := []string{adversary.name}
		for _, r := range packings {
			bins, optimum := play(r.rules, must(adversary.start()))
			columns = append(columns, fmt.Sprint(bins, " / ", optimum))
		}
		row(columns...)
	}
}
