package files

import (
	"context"
	"fmt"
	"strings"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
)

// replay decides the spooled requests of the cells that have a budget, where 0 is no limit.
func (c *Cells) replay(
	ctx context.Context, requests *spool, budgets map[string]int, visit func(*engine.Local, *codec.Record, *codec.Event),
) error {
	rules := c.survey.Rules
	rules.TTL = 0 // the expiries are among the requests
	local, err := engine.NewLocal(rules)
	if err != nil {
		return err
	}
	var e codec.Event
	return requests.replay(ctx, func(r *codec.Record) {
		if budget, ok := budgets[r.Cell]; ok {
			if r.Op == codec.Update && rules.Mobile { // a user who was blocked gets a bin at a later report
				r.Op = codec.Report
			}
			r.MaxBins = codec.Some(budget)
			e = local.Decide(core.Position{}, *r)
			visit(local, r, &e)
		}
	}, func() {})
}

// blockedShares returns for each of some cells the share of its stays in which a request is blocked.
func (c *Cells) blockedShares(
	ctx context.Context, requests *spool, budgets map[string]int,
) (map[string]float64, error) {
	type stay struct{ cell, id string }
	counts, counted := map[string]int{}, map[stay]bool{}
	if len(budgets) == 0 {
		return nil, nil
	}
	err := c.replay(ctx, requests, budgets, func(_ *engine.Local, r *codec.Record, e *codec.Event) {
		if key := (stay{r.Cell, r.ID}); r.Op == codec.Release {
			delete(counted, key)
		} else if e.Reason == codec.Blocked && !counted[key] {
			name := c.byName[r.Cell].Name
			counts[name]++
			counted[stay{name, strings.Clone(r.ID)}] = true
		}
	})
	shares := map[string]float64{}
	for name, count := range counts {
		shares[name] = float64(count) / float64(c.byName[name].Stays)
	}
	return shares, err
}

// tryBudgets tries those that are named, and then halves its way to the least for each cell. One pass
// over the requests serves all cells. A budget of a cell's peak blocks nobody.
func (c *Cells) tryBudgets(ctx context.Context, requests *spool, reporter Reporter) error {
	for _, budget := range c.survey.Budgets {
		reporter.Progress(fmt.Sprint("trying a budget of ", budget))
		budgets := map[string]int{}
		for _, cell := range c.Cells {
			if budget < cell.PeakBins {
				budgets[cell.Name] = budget
			}
		}
		shares, err := c.blockedShares(ctx, requests, budgets)
		if err != nil {
			return err
		}
		for _, cell := range c.Cells {
			cell.Blocked = append(cell.Blocked, Blocked{budget, shares[cell.Name]})
		}
	}
	tooFew := map[string]int{}
	for _, cell := range c.Cells {
		cell.LeastBudget = cell.PeakBins
	}
	for {
		budgets := map[string]int{}
		for _, cell := range c.Cells {
			if middle := (tooFew[cell.Name] + cell.LeastBudget) / 2; middle > tooFew[cell.Name] {
				budgets[cell.Name] = middle
			}
		}
		reporter.Progress(fmt.Sprintf("finding the least budget of %d cells", len(budgets)))
		shares, err := c.blockedShares(ctx, requests, budgets)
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
