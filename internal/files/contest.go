package files

import (
	"cmp"
	"errors"
	"slices"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/config"
)

// noLimit lets every contender hold all the items, even in one class.
const noLimit = 1 << 30

// Contest says what to compare: every policy, with every ratio and by cell.
type Contest struct {
	Rules    config.Rules // for the noise, the range of fragilities, the ttl, and what only applies by cell
	Policies []fit.Policy
	Ratios   []classes.Ratio // rising; none leaves out classifying by fragility
	ByCell   bool
	Budgets  []int // each policy by cell is also tried with each of these as max-bins
}

// Enter names the contenders. No policy means all of them.
func (c *Contest) Enter(ways, policies, ratios []string) error {
	for _, name := range policies {
		c.Policies = append(c.Policies, fit.Policy(name))
	}
	if len(policies) == 0 {
		c.Policies = slices.DeleteFunc(fit.Policies(), func(p fit.Policy) bool { // with no budget it is least waste
			return p == fit.Spread && len(c.Budgets) == 0
		})
	}
	byFragility := false
	for _, text := range ways {
		var way config.ClassifyBy
		if err := way.UnmarshalText([]byte(text)); err != nil {
			return err
		}
		c.ByCell, byFragility = c.ByCell || way == config.ByCell, byFragility || way == config.ByFragility
	}
	for _, text := range ratios {
		r, err := classes.ParseRatio(text)
		if err != nil {
			return err
		}
		if byFragility {
			c.Ratios = append(c.Ratios, r)
		}
	}
	slices.SortFunc(c.Ratios, func(a, b classes.Ratio) int { return cmp.Compare(a.Float64(), b.Float64()) })
	slices.Sort(c.Budgets)
	c.Ratios = slices.Compact(c.Ratios)
	c.Budgets = slices.DeleteFunc(slices.Compact(c.Budgets), func(n int) bool { return n == 0 })
	return nil
}

// contenders lists those by fragility, by policy and then by ratio. Those by cell
// follow, by policy and then by budget, starting with none.
func (c *Contest) contenders() (all []Result) {
	for _, policy := range c.Policies {
		for _, r := range c.Ratios {
			if policy != fit.Spread || !c.ByCell { // it is only by cell, as Validate will say if need be
				all = append(all, Result{Policy: policy, R: r})
			}
		}
	}
	if !c.ByCell {
		return all
	}
	for _, policy := range c.Policies {
		for _, budget := range append([]int{0}, c.Budgets...) {
			all = append(all, Result{ClassifyBy: config.ByCell, Policy: policy, MaxBins: budget})
		}
	}
	return all
}

func (c *Contest) rules(r Result) config.Rules {
	rules := c.Rules
	rules.ClassifyBy, rules.Policy, rules.R = r.ClassifyBy, r.Policy, r.R
	rules.MaxBins, rules.MaxLiveItems = r.MaxBins, noLimit
	if r.ClassifyBy == config.ByCell {
		rules.ClassCount = 1 // the count changes no bin
	} else {
		rules.Mobile, rules.DropLouder, rules.MoveGain = false, false, config.MoveGain{}
	}
	return rules
}

// Validate names a contender that cannot work.
func (c *Contest) Validate() error {
	if len(c.Budgets) > 0 && !c.ByCell {
		return errors.New("max-bins needs --classify-by cell")
	}
	if len(c.contenders()) == 0 {
		return errors.New("name at least one policy and one r")
	}
	for _, contender := range c.contenders() {
		if err := c.rules(contender).Validate(); err != nil {
			return err
		}
	}
	return nil
}
