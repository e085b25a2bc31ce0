// Package config holds fragpack's settings, their defaults and their checks,
// and fills them from flags, the environment and a YAML file.
package config

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/pflag"
)

// Storage says how much a deployment keeps. It is stored too, but a worker
// that names a new value changes it for all.
type Storage struct {
	Replicas   int       `json:"replicas"`
	Retention  Retention `json:"retention"`
	MaxBacklog Size      `json:"max_backlog"`
}

// Deployment is what the workers of one namespace agree on.
type Deployment struct {
	Rules   Rules   `json:"rules"`
	Storage Storage `json:"storage"`
}

const (
	leastBacklog = 16 << 20 // holds the frames of the most wasteful payload, twice
	mostReplicas = 5        // JetStream's limit
)

// DefaultDeployment returns the settings of a deployment that names none.
func DefaultDeployment() Deployment {
	return Deployment{DefaultRules(ByFragility), Storage{Replicas: 1, Retention: defaultRetention, MaxBacklog: 1 << 30}}
}

func (s *Storage) addFlags(flags *pflag.FlagSet) {
	addSettings(flags, func(f *pflag.FlagSet) {
		f.IntVar(&s.Replicas, "replicas", s.Replicas, "copies of each stream in a JetStream cluster")
		f.TextVar(&s.Retention, "retention", s.Retention, "`limits` on the events kept: an age, a size, or both")
		f.TextVar(&s.MaxBacklog, "max-backlog", s.MaxBacklog,
			"`size` at which the arrivals stream, and the classes stream, refuse more")
	})
}

func (s Storage) validate() error {
	return errors.Join(
		require(1 <= s.Replicas && s.Replicas <= mostReplicas, "replicas", s.Replicas, "use 1, or 3 or 5 in a cluster"),
		require(s.MaxBacklog >= leastBacklog, "max-backlog", s.MaxBacklog, "use "+Size(leastBacklog).String()+" or more"))
}

func require[T any](ok bool, setting string, value T, fix string) error {
	if ok {
		return nil
	}
	return fmt.Errorf("%s is %q; %s", setting, fmt.Sprint(value), fix)
}

// ErrMismatch means that a worker asked for other rules than its deployment has.
var ErrMismatch = errors.New("this worker's settings differ from the deployment's")

// Join returns the settings that the worker runs with in an existing
// deployment: the stored rules, and the stored storage with the worker's changes.
func (w Worker) Join(stored Deployment) (Deployment, error) {
	agreed, _, err := w.JoinChanged(stored, nil)
	return agreed, err
}

// JoinChanged is Join for a deployment that has had other rules. The worker may name a value
// that one of those had. Outdated lists such values, each with the present one as New.
func (w Worker) JoinChanged(stored Deployment, earlier []Change) (agreed Deployment, outdated []Difference, err error) {
	defaults := DefaultDeployment()
	defaults.Rules = w.Rules.defaults()
	// A worker that is by cell, or mobile, always counts as asking for that.
	defaults.Rules.ClassifyBy, defaults.Rules.Mobile = ByFragility, false
	mine, usual, theirs := w.flags(), defaults.flags(), stored.flags()
	var conflicts []string
	rules := stored.Rules
	mine.VisitAll(func(f *pflag.Flag) {
		asked, has := f.Value.String(), theirs.Lookup(f.Name).Value.String()
		if !w.Named[f.Name] && asked == usual.Lookup(f.Name).Value.String() {
			return
		}
		err = errors.Join(err, theirs.Set(f.Name, asked))
		wasOnce := func(c Change) bool { return c.Rules.flags().Lookup(f.Name).Value.String() == asked }
		switch {
		case stored.Rules == rules:
		case slices.ContainsFunc(earlier, wasOnce):
			outdated = append(outdated, Difference{f.Name, asked, has})
		default:
			conflicts = append(conflicts, fmt.Sprintf("it asks for %s %s, but the deployment has %s %s",
				f.Name, asked, f.Name, has))
		}
		stored.Rules = rules
	})
	if len(conflicts) > 0 {
		return stored, nil, fmt.Errorf("%w: %s; leave the setting out to adopt the stored value, "+
			"change it with `packworker rules set`, or use another namespace", ErrMismatch, strings.Join(conflicts, "; "))
	}
	return stored, outdated, err
}

func (d *Deployment) flags() *pflag.FlagSet {
	flags := d.Rules.flags()
	d.Storage.addFlags(flags)
	return flags
}
