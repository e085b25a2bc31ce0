package status

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/membership"
	"github.com/fragpack/fragpack/internal/broker/owner"
	"github.com/fragpack/fragpack/internal/core"
)

// rankTimeout keeps a frozen owner from holding up the ranking.
const rankTimeout = time.Second

// Cells ranks a deployment's cells.
type Cells struct {
	Busiest     []Cell `json:"busiest"`          // by bins, then by live items
	MostBlocked []Cell `json:"most_blocked"`     // lately
	Partial     bool   `json:"partial,omitzero"` // some class has no owner that answers
	// BlockedSince is the latest moment at which the owner of some class began to count.
	BlockedSince time.Time `json:"blocked_since,omitzero"`
	// LowerBound is that of `pack`, summed over the cells. It is absent by fragility, or if it took too long.
	LowerBound int `json:"lower_bound,omitzero"`
}

// Cell is a cell's totals over all classes.
type Cell struct {
	owner.Totals
	Class int `json:"class"` // the one in which it has the most bins
	most  int // those bins
}

// RankCells asks the owners of a report's classes for their leading cells.
//
// By cell, that gives the exact ranking. By fragility, a cell is spread over many
// classes, so those that lead are then asked about in all of them.
func RankCells(ctx context.Context, b *bus.Bus, r *Report) *Cells {
	var active []core.Class
	for _, c := range r.Classes {
		if c.State == membership.Active {
			active = append(active, core.Class(c.Class))
		}
	}
	sums, since, answered := sumCells(ctx, b, active, owner.Query{Top: true})
	if r.Rules.ClassifyBy == config.ByFragility && len(active) > 1 {
		leaders := slices.SortedFunc(maps.Keys(sums), func(a, b string) int {
			return cmp.Or(sums[b].Bins-sums[a].Bins, strings.Compare(a, b))
		})
		sums, since, answered = sumCells(ctx, b, active, owner.Query{Of: leaders[:min(len(leaders), owner.MaxCells)]})
	}
	rank := func(ranking *owner.Ranking) (cells []Cell) {
		for _, sum := range sums {
			ranking.Offer(sum.Totals)
		}
		for _, totals := range ranking.Cells {
			cells = append(cells, sums[totals.Cell])
		}
		return cells
	}
	cells := &Cells{
		Busiest: rank(owner.Busiest()), MostBlocked: rank(owner.MostBlocked()),
		Partial: !answered || len(active) < len(r.Classes), BlockedSince: since,
	}
	if r.Rules.ClassifyBy == config.ByCell && !cells.Partial {
		cells.LowerBound = sumBounds(ctx, b, active)
	}
	return cells
}

// sumBounds returns 0 unless every class has given all of its bound.
func sumBounds(ctx context.Context, b *bus.Bus, classes []core.Class) (sum int) {
	ctx, cancel := context.WithTimeout(ctx, rankTimeout)
	defer cancel()
	bounds, err := bus.ForEach(classes, func(class core.Class) (bins int, err error) {
		for from := 0; ; {
			a, err := owner.Send(ctx, b, class, owner.Query{Bound: &from})
			if a.Bound == nil {
				return 0, cmp.Or(err, errors.ErrUnsupported)
			}
			bins, from = bins+a.Bound.Bins, a.Bound.Next
			if from == 0 {
				return bins, nil
			}
		}
	})
	if err != nil {
		return 0
	}
	for _, bins := range bounds {
		sum += bins
	}
	return sum
}

func sumCells(
	ctx context.Context, b *bus.Bus, classes []core.Class, q owner.Query,
) (sums map[string]Cell, since time.Time, allAnswered bool) {
	ctx, cancel := context.WithTimeout(ctx, rankTimeout+time.Duration(len(classes))*time.Millisecond)
	defer cancel()
	answers, err := owner.SendAll(ctx, b, classes, q)
	sums, allAnswered = map[string]Cell{}, err == nil
	for _, a := range answers {
		allAnswered = allAnswered && a.Totals != nil // the first release does not rank
		if a.BlockedSince.After(since) {
			since = a.BlockedSince
		}
		for _, t := range a.Ranked {
			sum, known := sums[t.Cell]
			sum.Totals = owner.Totals{
				Cell: t.Cell, Items: sum.Items + t.Items, Bins: sum.Bins + t.Bins,
				MaxBins: t.MaxBins, Blocked: sum.Blocked + t.Blocked, Closed: sum.Closed + t.Closed,
			}
			if !known || t.Bins > sum.most {
				sum.Class, sum.most = int(a.Class), t.Bins
			}
			sums[t.Cell] = sum
		}
	}
	return sums, since, allAnswered
}
