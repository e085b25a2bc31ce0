package files

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"text/tabwriter"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"

	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/files/chart"
)

// tables returns the results by fragility and by cell, each in a row for each policy.
func (c *Comparison) tables() (byFragility, byCell [][]Result) {
	split := len(c.Results)
	if c.contest.ByCell {
		split -= len(c.contest.Policies) * (1 + len(c.contest.Budgets))
	}
	return slices.Collect(slices.Chunk(c.Results[:split], max(len(c.contest.Ratios), 1))),
		slices.Collect(slices.Chunk(c.Results[split:], 1+len(c.contest.Budgets)))
}

func bins(n int) string { return english.Plural(n, "bin", "") }

// WriteText writes the tables, and then the recommendation.
func (c *Comparison) WriteText(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "%s items, ", humanize.Comma(int64(c.Items)))
	if c.Updated > 0 {
		fmt.Fprintf(w, "%s updates, ", humanize.Comma(int64(c.Updated)))
	}
	fmt.Fprintf(w, "%s released. No packing takes fewer than %s.\n", humanize.Comma(int64(c.Released)), bins(c.LowerBound))
	fmt.Fprint(w, "The most bins in use at once (and their ratio to that bound):")
	byFragility, byCell := c.tables()
	if len(byFragility) > 0 {
		fmt.Fprint(w, "\n\nPOLICY")
		for _, r := range c.contest.Ratios {
			fmt.Fprintf(w, "\tr=%s", r)
		}
		c.writeRows(w, byFragility)
	}
	if len(byCell) > 0 {
		fmt.Fprint(w, "\n\nPOLICY\tby cell")
		for _, budget := range c.contest.Budgets {
			fmt.Fprintf(w, "\tblocked at max-bins=%d", budget)
		}
		c.writeRows(w, byCell)
		writeOnAir(w, slices.Concat(byCell...))
	}
	c.writeRecommendation(w)
	return w.Flush()
}

func (c *Comparison) writeRows(w io.Writer, rows [][]Result) {
	for _, row := range rows {
		fmt.Fprintf(w, "\n%s", row[0].Policy)
		for _, result := range row {
			switch {
			case result.MaxBins > 0 && c.Updated > 0:
				fmt.Fprintf(w, "\t%.2f%% (%d); updates %.2f%%",
					100*result.BlockedShare, result.Blocked, 100*float64(result.BlockedUpdates)/float64(c.Updated))
			case result.MaxBins > 0:
				fmt.Fprintf(w, "\t%.2f%% (%d)", 100*result.BlockedShare, result.Blocked)
			case result.ClassifyBy == config.ByCell && c.contest.Rules.MoveGain.On:
				fmt.Fprintf(w, "\t%d (%.2f), %s moves", result.Bins, result.Ratio, humanize.Comma(int64(result.Moved)))
			default:
				fmt.Fprintf(w, "\t%d (%.2f)", result.Bins, result.Ratio)
			}
		}
	}
}

func writeOnAir(w io.Writer, byCell []Result) {
	if byCell[0].OnAir == nil {
		return
	}
	fmt.Fprint(w, "\n\nPOLICY\t"+onAirHeader)
	for _, r := range byCell {
		fmt.Fprintf(w, "\n%s\t%s", r.Policy, r.OnAir.columns())
	}
	fmt.Fprint(w, "\n\n"+aboutOnAir)
}

func (c *Comparison) writeRecommendation(w io.Writer) {
	best, usual := c.Recommended, config.DefaultDeployment().Rules
	flags := fmt.Sprintf("--policy %s --r %s", best.Policy, best.R)
	if best.ClassifyBy == config.ByCell {
		flags = fmt.Sprintf("--classify-by cell --policy %s", best.Policy)
	}
	if best.ClassifyBy == config.ByCell && c.contest.Rules.Mobile {
		flags = fmt.Sprintf("--mobile --policy %s", best.Policy)
	}
	fmt.Fprintf(w, "\n\nRecommendation: %s, with %s", flags, bins(best.Bins))
	for _, result := range c.Results {
		if result.Policy == usual.Policy && result.R == usual.R && result.Bins > best.Bins {
			fmt.Fprintf(w, ", %.1f%% fewer than the defaults", 100*(1-float64(best.Bins)/float64(result.Bins)))
		}
	}
	if best.R.IsInf() && best.ClassifyBy != config.ByCell {
		fmt.Fprint(w, " (one class, so it cannot be scaled out)")
	}
	if c.Updated > 0 && best.ClassifyBy != config.ByCell {
		fmt.Fprint(w, ".\nBy fragility a deployment rejects updates; each was tried as a release and a new arrival")
	}
	fmt.Fprintln(w, ".")
	for _, budget := range c.contest.Budgets {
		c.recommendFor(w, budget)
	}
}

// recommendFor names the policy that serves users best if a cell has so many bins anyway.
func (c *Comparison) recommendFor(w io.Writer, budget int) {
	judged := slices.DeleteFunc(slices.Clone(c.Results),
		func(r Result) bool { return r.MaxBins != budget || r.OnAir == nil })
	if len(judged) == 0 {
		return
	}
	badTime := func(r Result) float64 { return r.OnAir.UnderSNR + r.OnAir.NoChannel }
	best := slices.MinFunc(judged, func(a, b Result) int { return cmp.Compare(badTime(a), badTime(b)) })
	fmt.Fprintf(w, "With --max-bins %d, take --policy %s: "+
		"its users spend the least time under their SNR or with no channel.\n",
		budget, best.Policy)
}

// Chart returns the ratios to the lower bound as an SVG image.
func (c *Comparison) Chart() []byte {
	lines := chart.Lines{
		Title:  fmt.Sprintf("Bins against the lower bound, %s items", humanize.Comma(int64(c.Items))),
		XLabel: "r", YLabel: "bins ÷ lower bound", Floor: 1,
		// A hopeless contender must not flatten the close ones.
		Ceiling: 1 + 8*max(c.Recommended.Ratio-1, 0.1),
	}
	for _, r := range c.contest.Ratios {
		lines.Steps = append(lines.Steps, r.String())
	}
	if c.contest.ByCell {
		lines.Steps = append(lines.Steps, "by cell")
	}
	for _, policy := range c.contest.Policies {
		series := chart.Series{Name: string(policy)}
		for _, result := range c.Results {
			if result.Policy == policy && result.MaxBins == 0 {
				series.Values = append(series.Values, result.Ratio)
			}
		}
		if len(series.Values) == len(lines.Steps) { // spread has only one, which is that of least waste
			lines.Series = append(lines.Series, series)
		}
	}
	return lines.SVG()
}
