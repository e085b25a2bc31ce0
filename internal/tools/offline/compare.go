package offline

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"runtime"
	"slices"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/bound"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/tools/itemfile"
)

// noLimit lets every contender hold all the items, even in one class.
const noLimit = 1 << 30

// Contest says what to compare: every policy with every ratio.
type Contest struct {
	Rules    config.Rules // for the noise and the range of fragilities
	Policies []fit.Policy
	Ratios   []classes.Ratio
	Pool     bool // treat the files as one stream, instead of summing over them
}

// Comparison is the result of a contest.
type Comparison struct {
	Items    int `json:"items"`
	Released int `json:"released"`
	// LowerBound holds for the moment with the most live items, and so for the peak.
	LowerBound  int      `json:"lower_bound"`
	Results     []Result `json:"results"` // by policy, then by ratio
	Recommended Result   `json:"recommended"`

	ratios []classes.Ratio
}

// Result is how one policy and ratio did.
type Result struct {
	Policy fit.Policy    `json:"policy"`
	R      classes.Ratio `json:"r"`
	Bins   int           `json:"bins"`  // the most in use at once
	Ratio  float64       `json:"ratio"` // to the lower bound
}

func (c *Contest) rules(policy fit.Policy, r classes.Ratio) config.Rules {
	rules := c.Rules
	rules.Policy, rules.R, rules.MaxLiveItems = policy, r, noLimit
	return rules
}

// Enter names the contenders. No policy means all of them.
func (c *Contest) Enter(policies, ratios []string) error {
	for _, name := range policies {
		c.Policies = append(c.Policies, fit.Policy(name))
	}
	if len(policies) == 0 {
		c.Policies = fit.Policies()
	}
	for _, text := range ratios {
		r, err := classes.ParseRatio(text)
		if err != nil {
			return err
		}
		c.Ratios = append(c.Ratios, r)
	}
	return nil
}

// Validate names a policy or ratio that cannot work.
func (c *Contest) Validate() error {
	if len(c.Policies) == 0 || len(c.Ratios) == 0 {
		return errors.New("name at least one policy and one r")
	}
	for i := range max(len(c.Policies), len(c.Ratios)) {
		if err := c.rules(c.Policies[i%len(c.Policies)], c.Ratios[i%len(c.Ratios)]).Validate(); err != nil {
			return err
		}
	}
	return nil
}

// Compare runs a contest. Rejected rows are left out for all contenders alike.
func Compare(ctx context.Context, files Files, contest Contest) (c *Comparison, err error) {
	requests, err := newSpool()
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, requests.remove()) }()
	c = &Comparison{ratios: slices.Compact(slices.SortedFunc(slices.Values(contest.Ratios), func(a, b classes.Ratio) int {
		return cmp.Compare(a.Float64(), b.Float64())
	}))}
	peaks, err := c.record(ctx, files, contest, requests)
	if err != nil {
		return nil, err
	}
	if c.Items == 0 {
		return nil, errors.New("there is no item to compare on")
	}
	for _, policy := range contest.Policies {
		for _, r := range c.ratios {
			c.Results = append(c.Results, Result{Policy: policy, R: r})
		}
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(min(runtime.GOMAXPROCS(0), 8)) // each holds all the live items
	group.Go(func() error { return c.findBound(ctx, requests, peaks) })
	var done atomic.Int32
	for i := range c.Results {
		group.Go(func() error {
			files.Reporter.Progress(fmt.Sprintf("packing: %d of %d done", done.Load(), len(c.Results)))
			defer done.Add(1)
			return c.Results[i].pack(ctx, contest, requests)
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	for i := range c.Results {
		c.Results[i].Ratio = ratio(c.Results[i].Bins, c.LowerBound)
	}
	// On a tie there is no reason to stray from the default r.
	stray := func(r Result) float64 {
		return math.Abs(math.Log(math.Log(r.R.Float64()) / math.Log(contest.Rules.R.Float64())))
	}
	c.Recommended = slices.MinFunc(c.Results, func(a, b Result) int { return cmp.Or(cmp.Compare(a.Bins, b.Bins), cmp.Compare(stray(a), stray(b))) })
	return c, nil
}

// record spools the requests that count, as weights and fragilities. For each
// part it returns how many requests lead up to its most live items.
func (c *Comparison) record(ctx context.Context, files Files, contest Contest, requests *spool) (peaks []int, err error) {
	local, err := engine.NewLocal(contest.rules(fit.NextFit, classes.Ratio{}))
	if err != nil {
		return nil, err
	}
	var count, live, most, peak, file int
	endPart := func() error {
		peaks, count, live, most, peak = append(peaks, peak), 0, 0, 0, 0
		local.Reset()
		return requests.endPart()
	}
	decide := func(row *itemfile.Row) codec.Event {
		row.Class.Value = 0 // the only class here
		if contest.Pool && row.Unnamed {
			row.ID = fmt.Sprint(file, "-", row.ID)
		}
		return local.Decide(core.Position{}, row.Record)
	}
	visit := func(e *codec.Event) {
		r := codec.Request{ID: e.ID, Cell: e.Cell, W: e.W, F: e.F}
		switch e.Kind {
		case codec.Assigned:
			c.Items, live = c.Items+1, live+1
		case codec.Released:
			c.Released, live, r.Op = c.Released+1, live-1, codec.Release
		case codec.Duplicate, codec.Rejected:
			return
		}
		count++
		if live > most {
			most, peak = live, count
		}
		requests.add(r)
	}
	err = files.each(func(rows *itemfile.Reader) error {
		file++
		if err := files.read(ctx, rows, decide, visit); err != nil || contest.Pool {
			return err
		}
		return endPart()
	})
	if err == nil && contest.Pool {
		err = endPart()
	}
	return peaks, err
}

func (c *Comparison) findBound(ctx context.Context, requests *spool, peaks []int) error {
	live, count := bound.New(bound.Exact), 0
	return requests.replay(ctx, func(r *codec.Record) {
		e := codec.Event{Kind: codec.Assigned, Cell: r.Cell, W: r.W, F: r.F}
		if r.Op == codec.Release {
			e.Kind = codec.Released
		}
		count++
		if count <= peaks[0] {
			live.Apply(&e)
		}
	}, func() {
		c.LowerBound += live.Bins()
		live, count, peaks = bound.New(bound.Exact), 0, peaks[1:]
	})
}

func (r *Result) pack(ctx context.Context, contest Contest, requests *spool) error {
	local, err := engine.NewLocal(contest.rules(r.Policy, r.R))
	if err != nil {
		return err
	}
	peak := 0
	return requests.replay(ctx, func(record *codec.Record) {
		local.Decide(core.Position{}, *record)
		peak = max(peak, local.Bins())
	}, func() {
		r.Bins, peak = r.Bins+peak, 0
		local.Reset()
	})
}
