package packer

import (
	"slices"
	"strings"
	"time"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/owner"
	"github.com/fragpack/fragpack/internal/core/bound"
)

// maxCounted bounds the cells that one class counts blocked requests for in one window.
const maxCounted = 100_000

// recentCounts counts by cell over this window of time and the one before. It is
// for display only, so it goes by the worker's clock and is never stored.
type recentCounts struct {
	current, previous map[string]*int
	window            int64
}

// since returns when the counts began, given when their owner did.
func (r *recentCounts) since(started time.Time) time.Time {
	return time.Unix(0, max(started.UnixNano(), (r.window-1)*int64(owner.BlockedWindow))).UTC()
}

func (r *recentCounts) advance(now time.Time) {
	switch window := now.UnixNano() / int64(owner.BlockedWindow); window {
	case r.window:
	case r.window + 1:
		*r = recentCounts{map[string]*int{}, r.current, window}
	default:
		*r = recentCounts{map[string]*int{}, nil, window}
	}
}

func (r *recentCounts) add(cell string, now time.Time) {
	r.advance(now)
	if n := r.current[cell]; n != nil {
		*n++
	} else if len(r.current) < maxCounted {
		r.current[strings.Clone(cell)] = new(1) // the name is part of a frame, which it must not keep alive
	}
}

func (r *recentCounts) of(cell string) (count int) {
	for _, n := range [...]*int{r.current[cell], r.previous[cell]} {
		if n != nil {
			count += *n
		}
	}
	return count
}

func (p *packer) cellTotals(cell string) owner.Totals {
	stats := p.engine.Packing.Cell(cell)
	if stats.MaxBins < 0 {
		stats.MaxBins = p.engine.MaxBins()
	}
	t := owner.Totals{Cell: cell, Items: stats.Items, Bins: stats.Bins, MaxBins: stats.MaxBins,
		Blocked: p.blocked.of(cell)}
	if t.MaxBins > 0 {
		for range p.engine.Packing.Bins(cell, t.MaxBins) {
			t.Closed++
		}
	}
	return t
}

// rankCells returns the totals of the cells that a query wants ranked.
func (p *packer) rankCells(q owner.Query) (ranked []owner.Totals) {
	for _, cell := range q.Of[:min(len(q.Of), owner.MaxCells)] {
		ranked = append(ranked, p.cellTotals(cell))
	}
	if !q.Top {
		return ranked
	}
	busiest, blocked := owner.Busiest(), owner.MostBlocked()
	for cell, bins := range p.engine.Packing.Cells() {
		if last, full := busiest.Last(); !full || bins >= last.Bins {
			busiest.Offer(p.cellTotals(cell))
		}
	}
	for _, counts := range []map[string]*int{p.blocked.current, p.blocked.previous} {
		for cell := range counts {
			blocked.Offer(p.cellTotals(cell))
		}
	}
	ranked = slices.Concat(ranked, busiest.Cells, blocked.Cells)
	slices.SortFunc(ranked, func(a, b owner.Totals) int { return strings.Compare(a.Cell, b.Cell) })
	return slices.Compact(ranked)
}

// boundSome works out the lower bound of some cells, from the given place in their order on.
func (p *packer) boundSome(from int) *owner.Bound {
	const enoughItems, mostItems = 5000, 50_000 // a few milliseconds, at worst
	answer, tally, place, items := &owner.Bound{}, bound.New(bound.Exact), 0, 0
	for cell := range p.engine.Packing.Cells() {
		place++
		if place <= from {
			continue
		}
		if items >= enoughItems {
			answer.Next = place - 1
			break
		}
		count := p.engine.Packing.Cell(cell).Items
		if count > mostItems {
			return nil
		}
		items += count
		for bin := range p.engine.Packing.Bins(cell, 0) {
			for it := range p.engine.Packing.Items(cell, bin.Number) {
				tally.Apply(&codec.Event{Kind: codec.Assigned, Cell: cell, W: it.W, F: it.F})
			}
		}
	}
	answer.Bins = tally.Bins()
	return answer
}

// findSome looks for an id in some cells, from the given place in their order on.
func (p *packer) findSome(id string, from int) *owner.Found {
	const mostCells = 20_000 // a few milliseconds
	found, place := &owner.Found{}, 0
	for cell := range p.engine.Packing.Cells() {
		place++
		if place <= from {
			continue
		}
		if place-from > mostCells || len(found.Cells) == owner.MaxCells {
			found.Next = place - 1
			break
		}
		if _, live := p.engine.Packing.Lookup(cell, id); live {
			found.Cells = append(found.Cells, cell)
		}
	}
	return found
}
