package files

import (
	"context"
	"fmt"
	"strings"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core/engine"
)

// replay decides the spooled requests of the cells that have a budget, where 0 is no limit.
func (c *Cells) replay(
	ctx context.Context, requests *spool, budgets map[string]int, judge bool,
	visit func(*engine.Local, *entry, *codec.Event),
) (trials, error) {
	rules, all := c.survey.Rules, trials{}
	rules.TTL = 0 // the expiries are among the requests
	local, err := engine.NewLocal(rules)
	if err != nil || len(budgets) == 0 {
		return all, err
	}
	var answer codec.Event
	return all, requests.replay(ctx, func(e *entry) {
		if budget, ok := budgets[e.cell]; ok {
			answer = all.of(e.cell).repeat(local, rules.Mobile, e, budget, judge)
			visit(local, e, &answer)
		}
	}, func() {})
}

// blockedShares returns for each of some cells the share of its stays in which a request is blocked.
func (c *Cells) blockedShares(
	ctx context.Context, requests *spool, budgets map[string]int, judge bool,
) (map[string]float64, trials, error) {
	type stay struct{ cell, id string }
	shares, counted := map[string]float64{}, map[stay]bool{}
	all, err := c.replay(ctx, requests, budgets, judge, func(_ *engine.Local, e *entry, answer *codec.Event) {
		if key := (stay{e.cell, e.id}); e.action >= leaves {
			delete(counted, key)
		} else if answer.Reason == codec.Blocked && !counted[key] {
			name := c.byName[e.cell].Name
			shares[name]++
			counted[stay{name, strings.Clone(e.id)}] = true
		}
	})
	for name := range shares {
		shares[name] /= float64(c.byName[name].Stays)
	}
	return shares, all, err
}

// enough returns a budget that blocks nobody in a cell. Spread packs otherwise under each budget,
// so only a bin for each user is sure to do.
func (c *Cells) enough(cell *Cell) int {
	if c.survey.Rules.Policy == fit.Spread {
		return cell.PeakUsers
	}
	return cell.PeakBins
}

// tryBudgets tries those that are named. One pass over the requests serves all cells.
func (c *Cells) tryBudgets(ctx context.Context, requests *spool, reporter Reporter) error {
	judge := requests.canBeJudged()
	for _, budget := range append([]int{0}, c.survey.Budgets...) {
		reporter.Progress(fmt.Sprint("trying a budget of ", budget))
		budgets := map[string]int{}
		for _, cell := range c.Cells {
			if judge || (0 < budget && budget < c.enough(cell)) {
				budgets[cell.Name] = budget
			}
		}
		shares, all, err := c.blockedShares(ctx, requests, budgets, judge)
		if err != nil {
			return err
		}
		for _, cell := range c.Cells {
			if budget > 0 {
				cell.Blocked = append(cell.Blocked, Blocked{budget, shares[cell.Name]})
			}
			if judge {
				cell.OnAir = append(cell.OnAir, onAir(budget, all.of(cell.Name)))
			}
		}
		if judge {
			c.OnAir = append(c.OnAir, onAir(budget, all.inOrder()...))
		}
	}
	return c.findLeastBudgets(ctx, requests, reporter)
}

// findLeastBudgets halves its way to the least budget of each cell.
func (c *Cells) findLeastBudgets(ctx context.Context, requests *spool, reporter Reporter) error {
	tooFew := map[string]int{}
	for _, cell := range c.Cells {
		cell.LeastBudget = c.enough(cell)
	}
	for {
		budgets := map[string]int{}
		for _, cell := range c.Cells {
			if middle := (tooFew[cell.Name] + cell.LeastBudget) / 2; middle > tooFew[cell.Name] {
				budgets[cell.Name] = middle
			}
		}
		reporter.Progress(fmt.Sprintf("finding the least budget of %d cells", len(budgets)))
		shares, _, err := c.blockedShares(ctx, requests, budgets, false)
		if err != nil || len(budgets) == 0 {
			return err
		}
		for name, budget := range budgets {
			if shares[name] <= c.Blocking {
				c.byName[name].LeastBudget = budget
			} else {
				tooFew[name] = budget
			}
		}
	}
}
