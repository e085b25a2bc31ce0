package offline

import (
	"fmt"
	"io"
	"slices"
	"text/tabwriter"

	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/human"
	"github.com/fragpack/fragpack/internal/tools/chart"
)

// WriteText writes the table, and then the recommendation.
func (c *Comparison) WriteText(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "%s items, %s released. No packing takes fewer than %s bins.\n", human.Count(c.Items), human.Count(c.Released), human.Count(c.LowerBound))
	fmt.Fprint(w, "The most bins in use at once (and their ratio to that bound):\n\nPOLICY")
	for _, r := range c.ratios {
		fmt.Fprintf(w, "\tr=%s", r)
	}
	for row := range slices.Chunk(c.Results, len(c.ratios)) {
		fmt.Fprintf(w, "\n%s", row[0].Policy)
		for _, result := range row {
			fmt.Fprintf(w, "\t%d (%.2f)", result.Bins, result.Ratio)
		}
	}
	best, usual := c.Recommended, config.DefaultDeployment().Rules
	fmt.Fprintf(w, "\n\nRecommendation: --policy %s --r %s, with %s bins", best.Policy, best.R, human.Count(best.Bins))
	for _, result := range c.Results {
		if result.Policy == usual.Policy && result.R == usual.R && result.Bins > best.Bins {
			fmt.Fprintf(w, ", %.1f%% fewer than the defaults", 100*(1-float64(best.Bins)/float64(result.Bins)))
		}
	}
	if best.R.IsInf() {
		fmt.Fprint(w, " (one class, so it cannot be scaled out)")
	}
	fmt.Fprintln(w, ".")
	return w.Flush()
}

// Chart returns the ratios to the lower bound as an SVG image.
func (c *Comparison) Chart() []byte {
	lines := chart.Lines{
		Title:  fmt.Sprintf("Bins against the lower bound, %s items", human.Count(c.Items)),
		XLabel: "r", YLabel: "bins ÷ lower bound", Floor: 1,
		// A hopeless contender must not flatten the close ones.
		Ceiling: 1 + 8*max(c.Recommended.Ratio-1, 0.1),
	}
	for _, r := range c.ratios {
		lines.Steps = append(lines.Steps, r.String())
	}
	for row := range slices.Chunk(c.Results, len(c.ratios)) {
		series := chart.Series{Name: string(row[0].Policy)}
		for _, result := range row {
			series.Values = append(series.Values, result.Ratio)
		}
		lines.Series = append(lines.Series, series)
	}
	return lines.SVG()
}
