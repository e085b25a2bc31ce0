package status

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/membership"
	"github.com/fragpack/fragpack/internal/core/engine"
)

// Describe says in a few words how some rules pack.
func Describe(rules config.Rules) string {
	text := fmt.Sprintf("r = %s, %s", rules.R, rules.Policy)
	if rules.ClassifyBy == config.ByCell {
		text = fmt.Sprintf("by cell in %d classes, %s", rules.ClassCount, rules.Policy)
	}
	if rules.Mobile {
		text = "mobile, " + text
	}
	if rules.MoveGain.On {
		text += ", move gain " + rules.MoveGain.String()
	}
	if rules.MaxBins > 0 {
		text += fmt.Sprintf(", at most %d bins a cell", rules.MaxBins)
	}
	if rules.DropLouder {
		text += ", drop louder"
	}
	if rules.TTL > 0 {
		text += ", ttl " + rules.TTL.String()
	}
	if engine.Pauses(rules) {
		text += " with pauses"
	}
	return text
}

// problems lists those that are not one class's.
func (r *Report) problems() []string {
	problems := slices.Concat(r.Hazards, r.Consumers.Problems())
	for _, node := range slices.Sorted(maps.Keys(r.Problems)) {
		problems = append(problems, "worker "+node+": "+r.Problems[node])
	}
	switch {
	case len(r.Problems) > 0: // which explain the waits
	case len(r.Refusing) > 0:
		problems = append(problems, "overload: calls are refused or held up on "+strings.Join(r.Refusing, ", ")+
			". The senders with the most calls out are refused first. Slow those down, or add workers.")
	case r.Overloaded:
		problems = append(problems, fmt.Sprintf("overload: requests wait %.1f s, though every class is served. "+
			"Slow the producers down, or add workers.", r.Wait))
	}
	if r.ClockStopped {
		problems = append(problems, "the ttl is paused, so nothing expires in some or all classes. That ends by itself "+
			"once calls are answered again. If it lasts, the log of the worker with the partitioner says why.")
	}
	for _, node := range r.Silent {
		problems = append(problems, "worker "+node+" has lost its lease, but may still be taking calls. Kill it, and give "+
			"the server `ping_interval: 2s` and `ping_max: 4`, so that it drops such a worker by itself.")
	}
	return problems
}

// WriteText writes the report for a terminal.
func (r *Report) WriteText(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "namespace\t%s (%s)\n", r.Namespace, Describe(r.Rules))
	none := "none; start one with `packworker serve`"
	if r.Disk != "" {
		fmt.Fprintf(w, "disk\t%s\n", r.Disk)
		none = "none can renew its lease"
	}
	fmt.Fprintf(w, "workers\t%s\n", cmp.Or(strings.Join(r.Workers, ", "), none))
	for _, d := range r.Departures {
		fmt.Fprintf(w, "left\t%s, at %s\n", d.Node, d.Time.UTC().Format(time.RFC3339))
	}
	r.writeUtilization(w)
	for _, node := range r.Workers {
		if r.Ask[node] != membership.AskOffered {
			fmt.Fprintf(w, "no ask\ton %s: %s\n", node, r.Ask[node])
		}
	}
	if len(r.Unprobed) > 0 {
		fmt.Fprintf(w, "no probe\ton %s: a death is noticed only when the lease ends; upgrade, or see the worker's log\n",
			strings.Join(r.Unprobed, ", "))
	}
	fmt.Fprintf(w, "partitioner\t%s\n",
		strings.TrimSpace(fmt.Sprintf("%s %s %s", r.Partitioner.Owner, r.Partitioner.State, r.Partitioner.Problem)))
	fmt.Fprintf(w, "requests\t%s answered, %s a second\n", commas(r.Requests), commas(r.Rate))
	r.writeCounts(w)
	fmt.Fprintf(w, "lag\t%s requests, and %s messages not yet routed\n", commas(r.Lag), commas(r.Unrouted))
	fmt.Fprintf(w, "wait\t%.1f s for the oldest request that is not answered\n", r.Wait)
	fmt.Fprintf(w, "bins\t%s for %s live items; no packing can go below the lower bound %s\n\n",
		commas(r.Bins), commas(r.LiveItems), commas(max(r.LowerBound, cmp.Or(r.Cells, &Cells{}).LowerBound)))

	problems := r.problems()
	row := func(name, fragilities string, c *Class) {
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\t%s\t%s\t%s\n", name, fragilities, cmp.Or(c.Owner, "-"), c.State,
			commas(c.LiveItems), commas(c.Bins), commas(c.Rate), commas(c.Lag))
		if c.Problem != "" {
			problems = append(problems, fmt.Sprintf("class %s: %q", name, c.Problem))
		} else if c.State == Unserved && c.Lag > 0 {
			problems = append(problems, fmt.Sprintf("class %s: no worker serves it, and %s requests wait",
				name, commas(c.Lag)))
		}
	}
	if len(r.Classes) == 0 && r.Invalid == nil {
		fmt.Fprintln(w, "No request has arrived yet.")
	} else {
		fmt.Fprintln(w, "CLASS\tFRAGILITY\tOWNER\tSTATE\tLIVE ITEMS\tBINS\tRATE\tLAG")
	}
	for i, c := range r.Classes {
		fragilities := "any"
		if r.Rules.ClassifyBy == config.ByFragility {
			fragilities = fmt.Sprintf("%.4g to %.4g", c.MinFragility, c.MaxFragility)
		}
		row(fmt.Sprint(c.Class), fragilities, &r.Classes[i])
	}
	if r.Invalid != nil {
		row("invalid", "-", r.Invalid)
	}
	if r.Cells != nil {
		r.Cells.writeText(w)
	}
	if len(r.Consumers) > 0 {
		fmt.Fprintln(w)
		if err := r.Consumers.WriteText(w); err != nil {
			return err
		}
	}
	if r.ConsumersError != "" {
		fmt.Fprintf(w, "\nThe consumers' lag cannot be read: %s\n", r.ConsumersError)
	}
	if len(problems) > 0 {
		fmt.Fprintf(w, "\nPROBLEMS\n%s\n", strings.Join(problems, "\n"))
	}
	if len(r.Rejections) > 0 {
		fmt.Fprintln(w, "\nREJECTED AT\tID\tCELL\tREASON\tDETAIL")
	}
	for _, j := range r.Rejections {
		fmt.Fprintf(w, "%s\t%q\t%q\t%s\t%s\n", j.Time.Local().Format(time.TimeOnly), j.ID, j.Cell, j.Reason, j.Detail)
	}
	return w.Flush()
}

func (r *Report) writeUtilization(w io.Writer) {
	var each []string
	for _, node := range r.Workers {
		if share, known := r.Utilization[node]; known {
			each = append(each, fmt.Sprintf("%s %.0f%%", node, 100*share))
		}
	}
	if len(each) > 0 {
		fmt.Fprintf(w, "utilization\t%s\n", strings.Join(each, ", "))
	}
}

// writeCounts writes those that the rules make possible.
func (r *Report) writeCounts(w io.Writer) {
	if r.Rules.MoveGain.On || r.Moved > 0 {
		fmt.Fprintf(w, "moved\t%s times an item changed its bin\n", commas(r.Moved))
	}
	if r.Rules.Mobile {
		fmt.Fprintf(w, "stale\t%s requests were overtaken\n", commas(r.Stale))
	}
	if r.Rules.DropLouder || r.Dropped > 0 {
		fmt.Fprintf(w, "dropped\t%s items had grown louder and fitted nowhere\n", commas(r.Dropped))
	}
	if r.Rules.TTL > 0 {
		fmt.Fprintf(w, "expired\t%s items\n", commas(r.Expired))
	}
	if engine.Pauses(r.Rules) {
		fmt.Fprintf(w, "paused\t%.1f s of outages have not counted towards the ttl\n", r.Paused)
	}
}

func (c *Cells) writeText(w io.Writer) {
	table := func(title string, cells []Cell) {
		if len(cells) > 0 {
			fmt.Fprintf(w, "\n%s\tLIVE ITEMS\tBINS\tBLOCKED LATELY\n", title)
		}
		for _, cell := range cells {
			bins := commas(cell.Bins)
			if cell.MaxBins > 0 {
				bins = commas(cell.Bins-cell.Closed) + " of " + commas(cell.MaxBins)
			}
			if cell.Closed > 0 {
				bins += ", and " + commas(cell.Closed) + " closed"
			}
			fmt.Fprintf(w, "%q\t%s\t%s\t%s\n", cell.Cell, commas(cell.Items), bins, commas(cell.Blocked))
		}
	}
	table("BUSIEST CELLS", c.Busiest)
	table("MOST BLOCKED CELLS", c.MostBlocked)
	if !c.BlockedSince.IsZero() && len(c.Busiest) > 0 && c.Busiest[0].MaxBins+len(c.MostBlocked) > 0 {
		fmt.Fprintf(w, "Blocked requests are counted since %s, or in some classes for longer.\n",
			c.BlockedSince.UTC().Format(time.RFC3339))
	}
	if c.Partial && len(c.Busiest) > 0 {
		fmt.Fprintln(w, "The cells of classes whose owners did not answer are left out.")
	}
}

// commas writes a whole number with its thousands set apart.
func commas[T int | uint64 | float64](n T) string {
	return humanize.Comma(int64(math.Round(float64(n))))
}
