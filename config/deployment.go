// Package config holds fragpack's settings, their defaults and their checks,
// and fills them from flags, the environment and a YAML file.
package config

import (
	"errors"
	"fmt"
	"math"
	"strings"

	"github.com/spf13/pflag"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/classes/fit"
)

// Rules are the settings that decide what the events say. A deployment stores
// them at its first start and never changes them.
type Rules struct {
	R            classes.Ratio `json:"r"`
	Policy       fit.Policy    `json:"policy"`
	NoiseDBm     float64       `json:"noise_dbm"`
	MinFragility float64       `json:"min_fragility"`
	MaxFragility float64       `json:"max_fragility"`
	MaxLiveItems int           `json:"max_live_items"`
	EventFormat  string        `json:"event_format"`
}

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
	mostLive     = 1 << 30
	mostReplicas = 5 // JetStream's limit
)

// DefaultDeployment returns the settings of a deployment that names none.
func DefaultDeployment() Deployment {
	r, _ := classes.ParseRatio("1.5")
	return Deployment{
		Rules{
			R: r, Policy: fit.FirstFit, NoiseDBm: -113, MinFragility: 1e-30, MaxFragility: 1e30,
			MaxLiveItems: 5_000_000, EventFormat: "msgpack",
		},
		Storage{Replicas: 1, Retention: defaultRetention, MaxBacklog: 1 << 30},
	}
}

// AddFlags binds the rules to flags, with their present values as defaults.
func (r *Rules) AddFlags(flags *pflag.FlagSet) {
	addSettings(flags, func(f *pflag.FlagSet) {
		f.TextVar(&r.R, "r", r.R, "`ratio` between the bounds of neighbouring classes: a decimal above 1, or inf")
		f.StringVar((*string)(&r.Policy), "policy", string(r.Policy), fmt.Sprintf("how to choose a bin: one of %v", fit.Policies()))
		f.Float64Var(&r.NoiseDBm, "noise-dbm", r.NoiseDBm, "noise power for radio users that give none")
		f.Float64Var(&r.MinFragility, "min-fragility", r.MinFragility, "least fragility accepted")
		f.Float64Var(&r.MaxFragility, "max-fragility", r.MaxFragility, "greatest fragility accepted")
		f.IntVar(&r.MaxLiveItems, "max-live-items", r.MaxLiveItems, "most live items in one class")
		f.StringVar(&r.EventFormat, "event-format", r.EventFormat, "encoding of events on the bus: msgpack or json")
	})
}

func (s *Storage) addFlags(flags *pflag.FlagSet) {
	addSettings(flags, func(f *pflag.FlagSet) {
		f.IntVar(&s.Replicas, "replicas", s.Replicas, "copies of each stream in a JetStream cluster")
		f.TextVar(&s.Retention, "retention", s.Retention, "`limits` on the events kept: an age, a size, or both")
		f.TextVar(&s.MaxBacklog, "max-backlog", s.MaxBacklog, "`size` at which the arrivals stream, and the classes stream, refuse more")
	})
}

// Scheme returns the classes that the rules define.
func (r Rules) Scheme() (*classes.Scheme, error) {
	return classes.NewScheme(r.R, r.MinFragility, r.MaxFragility)
}

// Validate names every rule that cannot work, and how to mend it.
func (r Rules) Validate() error {
	_, scheme := r.Scheme()
	_, policy := fit.ParsePolicy(string(r.Policy))
	return errors.Join(scheme, policy,
		require(math.Abs(r.NoiseDBm) <= 3000, "noise-dbm", r.NoiseDBm, "use a power in dBm, such as -113"),
		require(1 <= r.MaxLiveItems && r.MaxLiveItems <= mostLive, "max-live-items", r.MaxLiveItems, fmt.Sprintf("use 1 to %d", mostLive)),
		require(r.EventFormat == "msgpack" || r.EventFormat == "json", "event-format", r.EventFormat, "use msgpack or json"))
}

func (s Storage) validate() error {
	return errors.Join(
		require(1 <= s.Replicas && s.Replicas <= mostReplicas, "replicas", s.Replicas, "use 1, or 3 or 5 in a cluster"),
		require(s.MaxBacklog >= leastBacklog, "max-backlog", s.MaxBacklog, "use "+Size(leastBacklog).String()+" or more"))
}

func require[T any](ok bool, setting string, value T, mend string) error {
	if ok {
		return nil
	}
	return fmt.Errorf("%s is %q; %s", setting, fmt.Sprint(value), mend)
}

// ErrMismatch means that a worker asked for other rules than its deployment has.
var ErrMismatch = errors.New("this worker's settings differ from the deployment's")

// Join returns the settings that the worker runs with in an existing
// deployment: the stored rules, and the stored storage with the worker's changes.
func (w Worker) Join(stored Deployment) (Deployment, error) {
	defaults := DefaultDeployment()
	mine, usual, theirs := w.flags(), defaults.flags(), stored.flags()
	var conflicts []string
	var err error
	rules := stored.Rules
	mine.VisitAll(func(f *pflag.Flag) {
		asked, has := f.Value.String(), theirs.Lookup(f.Name).Value.String()
		if !w.Named[f.Name] && asked == usual.Lookup(f.Name).Value.String() {
			return
		}
		err = errors.Join(err, theirs.Set(f.Name, asked))
		if stored.Rules != rules {
			conflicts = append(conflicts, fmt.Sprintf("it asks for %s %s, but the deployment has %s %s", f.Name, asked, f.Name, has))
			stored.Rules = rules
		}
	})
	if len(conflicts) > 0 {
		return stored, fmt.Errorf("%w: %s; leave the setting out to adopt the stored value, or use another namespace",
			ErrMismatch, strings.Join(conflicts, "; "))
	}
	return stored, err
}

func (d *Deployment) flags() *pflag.FlagSet {
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	d.Rules.AddFlags(flags)
	d.Storage.addFlags(flags)
	return flags
}
