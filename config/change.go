package config

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/pflag"
)

// Change is the rules that a deployment took on at some moment.
type Change struct {
	Time  time.Time `json:"time"` // by the bus's clock
	Rules Rules     `json:"rules"`
}

// Difference is one rule that has two values, each as its flag takes it.
type Difference struct {
	Rule string `json:"rule"`
	Old  string `json:"old"`
	New  string `json:"new"`
}

// Differences lists the rules in which next is not r.
func (r Rules) Differences(next Rules) (all []Difference) {
	theirs := next.flags()
	r.flags().VisitAll(func(f *pflag.Flag) {
		if d := (Difference{f.Name, f.Value.String(), theirs.Lookup(f.Name).Value.String()}); d.Old != d.New {
			all = append(all, d)
		}
	})
	return all
}

func (r *Rules) flags() *pflag.FlagSet {
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.SortFlags = false
	r.AddFlags(flags)
	return flags
}

// ErrFixed means that a rule cannot be changed in a running deployment.
var ErrFixed = errors.New("this change needs a new namespace")

// CheckChange says why a deployment with the rules r cannot go on with the next, or returns nil.
func (r Rules) CheckChange(next Rules) error {
	var errs []error
	for _, d := range r.Differences(next) {
		if why := r.whyFixed(d.Rule); why != "" {
			errs = append(errs, fmt.Errorf("%w: %s cannot go from %s to %s, since %s", ErrFixed, d.Rule, d.Old, d.New, why))
		}
	}
	if errs != nil {
		return errors.Join(errs...)
	}
	return next.Validate()
}

func (r Rules) whyFixed(rule string) string {
	switch byCell := r.ClassifyBy == ByCell; rule {
	case "classify-by", "class-count", "r", "min-fragility", "max-fragility":
		return "that would change an item's class"
	case "noise-dbm":
		return "that would change the meaning of a live item's fragility"
	case "event-format":
		return "that would change the meaning of the events' bytes for every consumer"
	case "policy":
		if !byCell {
			return "by fragility that would change the meaning of a class's bins, and void their bound"
		}
	case "mobile":
		if !byCell {
			return "it classifies by cell, and that would change an item's class"
		} else if r.Mobile {
			return "that would change the meaning of the stations' reports and item_seq"
		}
	}
	return ""
}

// WithChangeable returns r with the other's value for each rule that a running deployment can change and change back.
// It is for fragpack's own workers, not for users.
func (r Rules) WithChangeable(other Rules) Rules {
	next := r
	for _, d := range r.Differences(other) {
		if r.whyFixed(d.Rule) == "" && d.Rule != "mobile" { // which is never turned off, so it was never on
			_ = next.flags().Set(d.Rule, d.New) // the flag has just printed that value
		}
	}
	return next
}
