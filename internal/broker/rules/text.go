package rules

import (
	"fmt"
	"io"
	"text/tabwriter"
	"time"

	"github.com/spf13/pflag"

	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/store"
)

// Report is the rules in force, and how they came to be.
type Report struct {
	Rules   config.Rules `json:"rules"`
	Changes []Step       `json:"changes"` // oldest first
}

// Step is one change.
type Step struct {
	Time    time.Time           `json:"time"`
	Changed []config.Difference `json:"changed"`
}

// Describe returns the report on a history.
func Describe(history store.History) Report {
	r, all := Report{Rules: history.Rules()}, history.All()
	for i, change := range all[1:] {
		r.Changes = append(r.Changes, Step{change.Time, all[i].Rules.Differences(change.Rules)})
	}
	return r
}

// WriteText writes the report for a terminal.
func (r Report) WriteText(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.SortFlags = false
	r.Rules.AddFlags(flags)
	fmt.Fprintln(w, "RULE\tIN FORCE")
	flags.VisitAll(func(f *pflag.Flag) { fmt.Fprintf(w, "%s\t%s\n", f.Name, f.Value) })
	if len(r.Changes) == 0 {
		fmt.Fprintln(w, "\nThe rules have never been changed.")
	} else {
		fmt.Fprintln(w, "\nCHANGED AT\tRULE\tOLD\tNEW")
	}
	for _, step := range r.Changes {
		for _, d := range step.Changed {
			fmt.Fprintf(w, "%s\t%s\t%s\t%s\n", step.Time.Format(time.RFC3339), d.Rule, d.Old, d.New)
		}
	}
	return w.Flush()
}

// Outcome is what a change did.
type Outcome struct {
	Changed []config.Difference `json:"changed"`
	Rules   config.Rules        `json:"rules"`
}

// WriteText writes the outcome for a terminal.
func (o Outcome) WriteText(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	if len(o.Changed) == 0 {
		fmt.Fprintln(w, "Those are the rules already.")
	} else {
		fmt.Fprintln(w, "RULE\tOLD\tNEW")
	}
	for _, d := range o.Changed {
		fmt.Fprintf(w, "%s\t%s\t%s\n", d.Rule, d.Old, d.New)
	}
	return w.Flush()
}
