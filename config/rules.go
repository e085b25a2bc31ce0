package config

import (
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/spf13/pflag"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/classes/fit"
)

// ClassifyBy is what decides a request's class.
type ClassifyBy uint8

// The ways to classify.
const (
	// ByFragility is the paper's decomposition: the class is floor(log_r f).
	ByFragility ClassifyBy = iota
	// ByCell gives each cell to one class. That allows updates and a budget of bins.
	ByCell
)

func (c ClassifyBy) String() string {
	if c == ByCell {
		return "cell"
	}
	return "fragility"
}

// MarshalText implements [encoding.TextMarshaler].
func (c ClassifyBy) MarshalText() ([]byte, error) { return []byte(c.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (c *ClassifyBy) UnmarshalText(text []byte) error {
	for _, way := range []ClassifyBy{ByFragility, ByCell} {
		if string(text) == way.String() {
			*c = way
			return nil
		}
	}
	return fmt.Errorf("there is no way to classify by %q; use fragility or cell", text)
}

// Rules are the settings that decide what the events say. A deployment stores
// them at its first start. [Rules.CheckChange] says which can change afterwards.
type Rules struct {
	R            classes.Ratio `json:"r"`
	Policy       fit.Policy    `json:"policy"`
	NoiseDBm     float64       `json:"noise_dbm"`
	MinFragility float64       `json:"min_fragility"`
	MaxFragility float64       `json:"max_fragility"`
	MaxLiveItems int           `json:"max_live_items"`
	EventFormat  string        `json:"event_format"`

	// The zero values below are the paper's decomposition, and are not stored.
	ClassifyBy ClassifyBy `json:"classify_by,omitzero"`
	ClassCount int        `json:"class_count,omitzero"` // by cell only
	MaxBins    int        `json:"max_bins,omitzero"`    // in each cell; by cell only, and 0 is no limit
	TTL        Duration   `json:"ttl,omitzero"`         // 0 is for ever

	// [MobileRules] has the usual values of these.
	Mobile   bool     `json:"mobile,omitzero"`    // take reports and item_seq; by cell only
	MoveGain MoveGain `json:"move_gain,omitzero"` // by cell only
	PauseTTL bool     `json:"pause_ttl,omitzero"` // outages do not count towards a deadline

	// DropLouder takes the bin from an item whose weight has risen, if its update is blocked or infeasible.
	DropLouder bool `json:"drop_louder,omitzero"`
}

const (
	mostLive          = 1 << 30
	defaultClassCount = 16
	defaultMoveGain   = 0.05
	longestTTL        = 3650 * 24 * time.Hour
)

// DefaultRules returns the rules of a deployment that names only how to classify.
func DefaultRules(by ClassifyBy) Rules {
	r := Rules{
		ClassifyBy: by, NoiseDBm: -113, MinFragility: 1e-30, MaxFragility: 1e30,
		MaxLiveItems: 5_000_000, EventFormat: "msgpack",
	}
	if by == ByCell {
		r.Policy, r.ClassCount = fit.LeastWaste, defaultClassCount // and r is infinite
	} else {
		r.Policy = fit.FirstFit
		r.R, _ = classes.ParseRatio("1.5")
	}
	return r
}

// MobileRules returns the rules of a deployment that names only that its users move.
func MobileRules() Rules {
	r := DefaultRules(ByCell)
	r.Mobile, r.MoveGain, r.PauseTTL = true, MoveGain{true, defaultMoveGain}, true
	return r
}

// defaults returns the rules that follow from how r classifies, and from whether it is mobile.
func (r Rules) defaults() Rules {
	if r.Mobile {
		return MobileRules()
	}
	return DefaultRules(r.ClassifyBy)
}

// AddFlags binds the rules to flags, with their present values as defaults.
func (r *Rules) AddFlags(flags *pflag.FlagSet) {
	addSettings(flags, func(f *pflag.FlagSet) {
		f.BoolVar(&r.Mobile, "mobile", r.Mobile,
			"serve users who move: classify by cell, take reports and item_seq, move items, and pause the ttl in outages")
		f.TextVar(&r.ClassifyBy, "classify-by", r.ClassifyBy,
			"`what` decides a request's class: fragility, as in the paper, or cell")
		f.IntVar(&r.ClassCount, "class-count", r.ClassCount,
			fmt.Sprintf("by cell, how many classes the cells are spread over (default %d)", defaultClassCount))
		f.IntVar(&r.MaxBins, "max-bins", r.MaxBins, "by cell, the most bins that a cell may use; 0 is no limit")
		f.BoolVar(&r.DropLouder, "drop-louder", r.DropLouder,
			"under --mobile, take the bin from a user who has grown louder and fits nowhere")
		f.TextVar(&r.TTL, "ttl", r.TTL, "release an item that is not renewed for this `duration`; 0 is never")
		f.BoolVar(&r.PauseTTL, "pause-ttl", r.PauseTTL, "do not count outages towards the ttl (default: on under --mobile)")
		f.TextVar(&r.MoveGain, "move-gain", r.MoveGain, fmt.Sprintf(
			"by cell, move an updated item to a bin that is cheaper by this `gain`, or off; %g under --mobile", defaultMoveGain))
		f.TextVar(&r.R, "r", r.R, "`ratio` between the bounds of neighbouring classes: a decimal above 1, or inf")
		f.StringVar((*string)(&r.Policy), "policy", string(r.Policy),
			fmt.Sprintf("how to choose a bin: one of %v; by cell the default is least-waste", fit.Policies()))
		f.Float64Var(&r.NoiseDBm, "noise-dbm", r.NoiseDBm, "noise power for radio users that give none")
		f.Float64Var(&r.MinFragility, "min-fragility", r.MinFragility, "least fragility accepted")
		f.Float64Var(&r.MaxFragility, "max-fragility", r.MaxFragility, "greatest fragility accepted")
		f.IntVar(&r.MaxLiveItems, "max-live-items", r.MaxLiveItems, "most live items in one class")
		f.StringVar(&r.EventFormat, "event-format", r.EventFormat, "encoding of events on the bus: msgpack or json")
	})
}

// Complete is for rules that flags have filled. Some defaults depend on how the
// rules classify and on --mobile, and it sets each whose flag the user did not name.
func (r *Rules) Complete(named func(flag string) bool) {
	defaults := r.defaults()
	if r.Mobile && !named("classify-by") {
		r.ClassifyBy = ByCell
	}
	if !named("move-gain") {
		r.MoveGain = defaults.MoveGain
	}
	if !named("pause-ttl") {
		r.PauseTTL = defaults.PauseTTL
	}
	if !named("r") {
		r.R = defaults.R
	}
	if !named("policy") {
		r.Policy = defaults.Policy
	}
	if !named("class-count") {
		r.ClassCount = defaults.ClassCount
	}
}

// Scheme returns the classes of fragility that the rules define. By cell, that is one.
func (r Rules) Scheme() (*classes.Scheme, error) {
	return classes.NewScheme(r.R, r.MinFragility, r.MaxFragility)
}

// Validate names every rule that cannot work, and how to fix it.
func (r Rules) Validate() error {
	_, scheme := r.Scheme()
	_, policy := fit.ParsePolicy(string(r.Policy))
	ttl := time.Duration(r.TTL)
	return errors.Join(scheme, policy, r.validateClassification(),
		require(r.Mobile || !r.DropLouder, "drop-louder", r.DropLouder, "it needs --mobile"),
		require(ttl == 0 || (ttl > 0 && ttl <= longestTTL && ttl%time.Millisecond == 0), "ttl",
			r.TTL, "use whole milliseconds up to 3650d, or 0 for none"),
		require(math.Abs(r.NoiseDBm) <= 3000, "noise-dbm", r.NoiseDBm, "use a power in dBm, such as -113"),
		require(1 <= r.MaxLiveItems && r.MaxLiveItems <= mostLive,
			"max-live-items", r.MaxLiveItems, fmt.Sprintf("use 1 to %d", mostLive)),
		require(r.EventFormat == "msgpack" || r.EventFormat == "json", "event-format", r.EventFormat, "use msgpack or json"))
}

func (r Rules) validateClassification() error {
	if r.ClassifyBy != ByCell {
		return errors.Join(
			require(r.ClassCount == 0, "class-count", r.ClassCount, "it needs --classify-by cell"),
			require(!r.Mobile, "classify-by", r.ClassifyBy, "--mobile classifies by cell, so leave it out"),
			require(r.Policy != fit.Spread, "policy", r.Policy, "it needs --mobile or --classify-by cell"),
			require(!r.MoveGain.On, "move-gain", r.MoveGain, "it needs --mobile or --classify-by cell"),
			require(r.MaxBins == 0, "max-bins", r.MaxBins,
				"it needs --classify-by cell, so that one packer sees all of a cell's bins"))
	}
	return errors.Join(
		require(0 <= r.MoveGain.Least && r.MoveGain.Least < math.Inf(1), "move-gain", r.MoveGain, "use 0 or more, or off"),
		require(r.R.IsInf(), "r", r.R, "by cell any two items of a cell may share a bin, so leave r out"),
		require(1 <= r.ClassCount && r.ClassCount <= classes.MaxClasses,
			"class-count", r.ClassCount, fmt.Sprintf("use 1 to %d", classes.MaxClasses)),
		require(0 <= r.MaxBins && r.MaxBins <= mostLive, "max-bins", r.MaxBins,
			fmt.Sprintf("use 1 to %d, or 0 for no limit", mostLive)))
}
