package files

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
	"github.com/fragpack/fragpack/internal/files/itemfile"
	"github.com/fragpack/fragpack/internal/files/playback"
)

// Comparison is the result of a contest.
type Comparison struct {
	Items    int `json:"items"`
	Updated  int `json:"updated"`
	Released int `json:"released"`
	// LowerBound holds for one busy moment, and so for the most bins in use at once.
	LowerBound  int      `json:"lower_bound"`
	Results     []Result `json:"results"` // in the order of Contest.contenders
	Recommended Result   `json:"recommended"`

	contest Contest
}

// Result is how one contender did.
type Result struct {
	ClassifyBy config.ClassifyBy `json:"classify_by"`
	Policy     fit.Policy        `json:"policy"`
	R          classes.Ratio     `json:"r"`
	MaxBins    int               `json:"max_bins,omitzero"`

	Bins  int     `json:"bins"`  // the most in use at once
	Ratio float64 `json:"ratio"` // to the lower bound

	Moved          int     `json:"moved,omitzero"`
	Blocked        int     `json:"blocked,omitzero"` // arrivals
	BlockedShare   float64 `json:"blocked_share,omitzero"`
	BlockedUpdates int     `json:"blocked_updates,omitzero"`

	OnAir *OnAir `json:"on_air,omitempty"` // by cell, for a log with times and updates
}

// Compare runs a contest. Rejected rows are left out for all contenders alike.
func Compare(ctx context.Context, input Input, contest Contest) (c *Comparison, err error) {
	requests := &spool{}
	defer func() { err = errors.Join(err, requests.Close()) }()
	c = &Comparison{Results: contest.contenders(), contest: contest}
	peaks, err := c.record(ctx, input, contest, requests)
	if err != nil {
		return nil, err
	}
	if c.Items == 0 {
		return nil, errors.New("there is no item to compare on")
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(min(runtime.GOMAXPROCS(0), 8)) // each holds all the live items
	group.Go(func() error { return c.findBound(ctx, requests, peaks) })
	var done atomic.Int32
	for i := range c.Results {
		group.Go(func() error {
			input.Reporter.Progress(fmt.Sprintf("packing: %d of %d done", done.Load(), len(c.Results)))
			defer done.Add(1)
			return c.pack(ctx, &c.Results[i], requests)
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	for i := range c.Results {
		r := &c.Results[i]
		r.Ratio, r.BlockedShare = ratio(r.Bins, c.LowerBound), float64(r.Blocked)/float64(c.Items)
	}
	c.Recommended = c.best()
	return c, nil
}

// best returns the contender with the fewest bins, among those that block nobody
// by design. On a tie it keeps nearest to the default r, and then to classifying by
// cell, which scales out as one class cannot. Updates and --mobile need that anyway.
func (c *Comparison) best() Result {
	stray := func(r Result) float64 {
		return math.Abs(math.Log(math.Log(r.R.Float64()) / math.Log(c.contest.Rules.R.Float64())))
	}
	unlimited := slices.DeleteFunc(slices.Clone(c.Results), func(r Result) bool { return r.MaxBins > 0 })
	return slices.MinFunc(unlimited, func(a, b Result) int {
		byCellFirst := cmp.Compare(b.ClassifyBy, a.ClassifyBy)
		if (c.Updated > 0 || c.contest.Rules.Mobile) && byCellFirst != 0 {
			return byCellFirst
		}
		return cmp.Or(cmp.Compare(a.Bins, b.Bins), cmp.Compare(stray(a), stray(b)), byCellFirst)
	})
}

// peak finds the moment at which to take the lower bound: that with the most live
// items or, if updates change their sizes, with the greatest Σ w/f.
type peak struct {
	requests, live, mostLive, atMostLive, atFullest int
	fill, fullest                                   float64
	updated                                         bool
}

func (p *peak) add(items int, share float64) {
	p.requests, p.live, p.fill = p.requests+1, p.live+items, p.fill+share
	if p.live > p.mostLive {
		p.mostLive, p.atMostLive = p.live, p.requests
	}
	if p.fill > p.fullest {
		p.fullest, p.atFullest = p.fill, p.requests
	}
}

// at returns how many requests lead up to the peak.
func (p *peak) at() int {
	if p.updated {
		return p.atFullest
	}
	return p.atMostLive
}

// record spools the requests that count, as weights and fragilities. For each
// part it returns how many requests lead up to its peak.
func (c *Comparison) record(
	ctx context.Context, input Input, contest Contest, requests *spool,
) (peaks []int, err error) {
	var busiest peak
	var old fit.Placement // the item that the latest update is for
	visit := func(_ *playback.Row, s *playback.Step) {
		e, ok := entryOf(s)
		if !ok {
			return
		}
		switch e.action {
		case arrives:
			c.Items++
			busiest.add(1, e.w/e.f)
		case leaves, expires:
			c.Released++
			busiest.add(-1, -e.w/e.f)
		case changes:
			c.Updated, busiest.updated, e.oldW, e.oldF = c.Updated+1, true, old.W, old.F
			busiest.add(0, e.w/e.f-old.W/old.F)
		case isRead:
		}
		requests.add(e)
	}
	err = input.each(ctx, func(rows *playback.Rows) error {
		rules := contest.rules(Result{ClassifyBy: config.ByCell, Policy: fit.NextFit})
		player, err := playback.NewPlayer(rules, input.Options.Updates)
		if err != nil {
			return err
		}
		requests.hasClock = requests.hasClock || rows.Origin != itemfile.NoTime
		player.Before = func(r *codec.Record) {
			r.MaxBins = codec.Optional[int]{} // each contender has its own
			if r.Op == codec.Update || r.Op == codec.Report {
				old = player.Lookup(0, r.Cell, r.ID)
			}
		}
		if err := input.play(ctx, rows, player, visit); err != nil {
			return err
		}
		peaks, busiest = append(peaks, busiest.at()), peak{}
		requests.endPart()
		return nil
	})
	return peaks, err
}

func (c *Comparison) findBound(ctx context.Context, requests *spool, peaks []int) error {
	live, count := bound.New(bound.Exact), 0
	return requests.replay(ctx, func(e *entry) {
		if e.action == isRead || count == peaks[0] {
			return
		}
		count++
		kind := codec.Assigned
		if e.action >= leaves {
			kind = codec.Released
		} else if e.action == changes {
			live.Apply(&codec.Event{Kind: codec.Released, Cell: e.cell, W: e.oldW, F: e.oldF})
		}
		live.Apply(&codec.Event{Kind: kind, Cell: e.cell, W: e.w, F: e.f})
	}, func() {
		c.LowerBound += live.Bins()
		live, count, peaks = bound.New(bound.Exact), 0, peaks[1:]
	})
}

func (c *Comparison) pack(ctx context.Context, r *Result, requests *spool) error {
	rules := c.contest.rules(*r)
	rules.TTL = 0 // the expiries are among the requests
	local, err := engine.NewLocal(rules)
	if err != nil {
		return err
	}
	byCell := r.ClassifyBy == config.ByCell
	judge := byCell && requests.canBeJudged()
	most, part, all := 0, trials{}, []*trial{}
	err = requests.replay(ctx, func(e *entry) {
		if !byCell && e.action == changes { // it cannot update, so it releases the item and assigns it again
			old := entry{action: leaves, cell: e.cell, id: e.id, w: e.oldW, f: e.oldF}
			local.Decide(core.Position{}, old.request(false))
			e.action = arrives
		}
		switch answer := part.of(e.cell).repeat(local, rules.Mobile, e, r.MaxBins, judge); {
		case answer.Reason != codec.Blocked:
		case e.action == changes:
			r.BlockedUpdates++
		default:
			r.Blocked++
		}
		most = max(most, local.Bins())
	}, func() {
		r.Bins, most, all, part = r.Bins+most, 0, append(all, part.inOrder()...), trials{}
		local.Reset()
	})
	total := onAir(r.MaxBins, all...)
	if r.Moved = total.Moves; judge {
		r.OnAir = &total
	}
	return err
}
