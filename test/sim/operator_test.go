package sim

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/core/engine"
)

// safeTTL is the least under which a user must never expire while its station calls.
const safeTTL = 10 * time.Second

func operatorName(f fault) string { return fmt.Sprint("operator at ", f.at) }

// changeRules has an operator change some rules. Its command may be killed at any point.
func (w *world) changeRules(f fault, kill bool) (fix func()) {
	random, operator := w.random(operatorName(f)), w.operators[operatorName(f)]
	if kill {
		time.AfterFunc(between(random, 0, 20*w.plan.latency), operator.conn.Close)
	}
	choices := random.Uint64()
	w.sending.Go(func() {
		ctx, cancel := context.WithTimeout(context.Background(), healing)
		defer cancel()
		_, after, err := operator.SetRules(ctx, func(r *config.Rules) { w.plan.edit(r, rand.New(rand.NewPCG(choices, 0))) })
		if err == nil && after.Mobile {
			w.isMobile.Store(true)
		}
	})
	return func() {}
}

func (p plan) edit(r *config.Rules, random *rand.Rand) {
	ttls := []time.Duration{0, 3 * time.Second, safeTTL}
	if engine.Pauses(p.rules) {
		ttls = []time.Duration{0, safeTTL, 2 * safeTTL}
	} else if random.IntN(4) == 0 {
		r.PauseTTL = !r.PauseTTL
	}
	if random.IntN(2) == 0 {
		r.TTL = config.Duration(pick(random, ttls...))
	}
	r.MaxLiveItems = pick(random, 20, 1000, 2000)
	if r.ClassifyBy == config.ByCell {
		r.MaxBins, r.Policy = pick(random, 0, 1, 2, 6), pick(random, fit.Policies()...)
		r.MoveGain, r.Mobile = config.MoveGain{On: random.IntN(2) == 0}, p.becomesMobile
		r.DropLouder = r.Mobile && random.IntN(2) == 0
	}
}

func (w *world) mayChangeRules() bool {
	return slices.ContainsFunc(w.plan.faults, func(f fault) bool { return f.kind.strikes == theRules })
}
