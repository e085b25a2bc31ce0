package files

import (
	"context"
	"fmt"
	"slices"
	"time"
	"unicode/utf8"

	"github.com/dustin/go-humanize/english"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core/bound"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/files/chart"
)

const (
	plottedCells = 4
	plotSteps    = 240
)

// sample is a cell at the first moment of a step at which it has the most bins.
type sample struct{ bins, bound int }

func (c *Cells) plotted() []*Cell { return c.Cells[:min(len(c.Cells), plottedCells)] }

// sample fills in the plots of the busiest cells.
func (c *Cells) sample(ctx context.Context, requests *spool) error {
	budgets, tallies, bins := map[string]int{}, map[string]*bound.Tally{}, map[string]int{}
	for _, cell := range c.plotted() {
		budgets[cell.Name], tallies[cell.Name] = 0, bound.NewWithUpdates()
	}
	// A step begins as the one before has ended.
	reach := func(cell *Cell, step int) {
		if len(cell.plot) <= step {
			now := sample{bins[cell.Name], tallies[cell.Name].Bins()}
			cell.plot = append(cell.plot, slices.Repeat([]sample{now}, step+1-len(cell.plot))...)
		}
	}
	_, err := c.replay(ctx, requests, budgets, false, func(local *engine.Local, r *entry, e *codec.Event) {
		cell := c.byName[r.cell]
		step := min(int(plotSteps*float64(r.at-c.first)/float64(c.last-c.first+1)), plotSteps-1)
		reach(cell, step)
		tallies[cell.Name].Apply(e)
		bins[cell.Name] = local.CellBins(cell.Name)
		if bins[cell.Name] > cell.plot[step].bins {
			cell.plot[step] = sample{bins[cell.Name], tallies[cell.Name].Bins()}
		}
	})
	for _, cell := range c.plotted() {
		reach(cell, plotSteps-1)
	}
	return err
}

// Chart returns the bins of the busiest cells over time, as an SVG image.
func (c *Cells) Chart() []byte {
	const marks = 4
	panels := chart.Panels{Title: "Bins over time in the busiest cells"}
	for i := range int64(marks + 1) {
		at := c.first + (c.last-c.first)/marks*i
		if c.last-c.first > int64(10*time.Second) {
			at = int64(time.Duration(at).Round(time.Second))
		}
		panels.Marks = append(panels.Marks, c.describe(at))
	}
	for _, cell := range c.plotted() {
		series := []chart.Series{{Name: "bins in use"}, {Name: "lower bound"}}
		for _, s := range cell.plot {
			series[0].Values = append(series[0].Values, float64(s.bins))
			series[1].Values = append(series[1].Values, float64(s.bound))
		}
		name := fmt.Sprintf("cell %.40q", cell.Name)
		if utf8.RuneCountInString(cell.Name) > 40 {
			name += "…"
		}
		name += fmt.Sprintf(": at most %s, for up to %s",
			english.Plural(cell.PeakBins, "bin", ""), english.Plural(cell.PeakUsers, "user", ""))
		panels.Panels = append(panels.Panels, chart.Panel{Name: name, Series: series})
	}
	return panels.SVG()
}
