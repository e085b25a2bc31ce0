package loadgen

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core/bound"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/files/itemfile"
	"github.com/fragpack/fragpack/internal/files/playback"
	"github.com/fragpack/fragpack/internal/loadgen/workload"
)

// Users is the name of the radio workload, the only one without an end.
const Users = "snr"

const (
	maxCells   = 1_000_000
	maxDriftDB = 30
)

// Workloads lists the names that a job takes.
func Workloads() []string { return []string{Users, "lower-bound", "any-fit", "next-fit"} }

// Job is a workload and how to send it.
type Job struct {
	Options
	Workload string
	Cells    int
	K, N     int // the adversaries' sizes
	// ReleaseAtEnd releases the items that are still live, once the report is made.
	ReleaseAtEnd bool

	// File, if set, takes the place of Workload. Reject hears of its bad rows.
	File   *playback.Input
	Reject func(file string, line int, reason codec.Reason, detail string)
}

// DefaultJob returns the job of a bare loadgen.
func DefaultJob() Job {
	return Job{
		Options: Options{
			Rate: 1000, Duration: 10 * time.Second, Hold: 10 * time.Second, Seed: 1, Timeout: 15 * time.Second,
			UpdateEvery: 10 * time.Second,
		},
		Workload: Users, Cells: 1, K: 8, N: 100,
	}
}

// Validate names a setting that cannot work.
func (j Job) Validate() error {
	switch {
	case !slices.Contains(Workloads(), j.Workload):
		return fmt.Errorf("there is no workload %q; choose one of %v", j.Workload, Workloads())
	case j.Cells < 1 || j.Cells > maxCells:
		return fmt.Errorf("cells is %d; use 1 to %d", j.Cells, maxCells)
	case j.Batch < 0 || j.Batch > codec.MaxRecords:
		return fmt.Errorf("batch is %d; use 1 to %d", j.Batch, codec.MaxRecords)
	case j.Duration < 0 || j.Hold < 0 || j.Timeout <= 0:
		return errors.New("duration and hold cannot be negative, and timeout must be positive")
	case !(0 <= j.Drift && j.Drift <= maxDriftDB) || j.UpdateEvery < time.Millisecond:
		return fmt.Errorf("drift must be 0 to %d dB, and update-every 1ms or more", maxDriftDB)
	case !(0 <= j.Vanish && j.Vanish <= 1):
		return fmt.Errorf("vanish is %g; use a share from 0 to 1, such as 0.05", j.Vanish)
	case (j.Drift > 0 || j.Vanish > 0 || j.CellTime > 0) && j.Workload != Users:
		return errors.New("only radio users can drift, change cells or vanish")
	case j.CellTime != 0 && (j.CellTime < time.Millisecond || j.Cells < 2):
		return errors.New("cell-time must be 1ms or more, and needs 2 or more --cells to move between")
	case j.Vanish > 0 && j.Hold == 0:
		return errors.New("a user vanishes when its hold ends, so vanish needs a hold above 0")
	case !(j.Pace >= 0) || math.IsInf(j.Pace, 0):
		return fmt.Errorf("pace is %g; use 1 for the recorded pace, or 10 for ten times that", j.Pace)
	case j.K < 2 || j.N < 1:
		return errors.New("k must be 2 or more, and n 1 or more")
	}
	return nil
}

// ErrNotStarted means that nothing was sent, so there is no report.
var ErrNotStarted = errors.New("cannot start")

// Run sends the job to a deployment, in cells of its own.
func (j Job) Run(ctx context.Context, b *bus.Bus) (Report, error) {
	var w workload.Workload
	name := workload.NewRun()
	rules, err := store.Rules(ctx, b)
	if err == nil && j.File != nil {
		var closeFile func() error
		w, closeFile, err = j.replay(ctx, name, rules)
		defer func() { _ = closeFile() }() // it was only read
	} else if err == nil {
		w, err = j.workload(name, rules)
	}
	if err != nil {
		return Report{}, fmt.Errorf("%w: %w", ErrNotStarted, err)
	}
	c, err := client.NewWithDomain(b.Conn, b.Namespace, b.Domain)
	if err != nil {
		return Report{}, fmt.Errorf("%w: %w", ErrNotStarted, err)
	}
	defer c.Close()
	held := newHoldings(j.tally(rules), j.ReleaseAtEnd)
	report, err := play(ctx, c, name, w, held, j.Options)
	if errors.Is(err, errNoAnswer) && b.CutOff() != nil {
		err = fmt.Errorf("%w for %s: %w", errNoAnswer, j.Timeout, b.CutOff())
	}
	if err == nil && j.ReleaseAtEnd {
		err = j.releaseAll(ctx, c, name, held.items(), &report)
	}
	if err == nil && w.Optimum != nil && report.Rejected > 0 {
		err = fmt.Errorf("the deployment rejected %d of the adversary's items, so there is no ratio; "+
			"see `packworker status`", report.Rejected)
	}
	return report, err
}

// tally returns the cheapest way to find the lower bound for the job's events.
func (j Job) tally(rules config.Rules) *bound.Tally {
	switch {
	case j.Drift > 0, j.CellTime > 0, j.File != nil && rules.ClassifyBy == config.ByCell:
		return bound.NewWithUpdates()
	case j.File == nil && j.Workload == Users:
		return bound.New(bound.Coarse)
	}
	return bound.New(bound.Exact)
}

// releaseAll releases items at full speed, and adds what became of that to a report.
func (j Job) releaseAll(
	ctx context.Context, c *client.Client, name string, items []codec.Request, report *Report,
) error {
	options := Options{Rate: MaxRate, Timeout: j.Timeout, Progress: j.Progress, Warn: j.Warn}
	end, err := play(ctx, c, name, workload.Releases(items), newHoldings(bound.NewWithUpdates(), false), options)
	report.ReleasedAtEnd = end.Answered - end.Rejected // the rest have expired meanwhile
	report.Lost += end.Lost
	report.Duplicated += end.Duplicated
	report.Mismatched += end.Mismatched
	return err
}

func (j Job) replay(
	ctx context.Context, run string, rules config.Rules,
) (w workload.Workload, end func() error, err error) {
	var mirror *engine.Local
	input, end := *j.File, func() error { return nil }
	if input.Options.Updates && !rules.Mobile {
		if rules.ClassifyBy != config.ByCell {
			return w, end, errors.New("--updates needs a deployment with --classify-by cell")
		}
		mirror, _ = engine.NewLocal(rules) // the rules are valid
	}
	input.Options.Mobile = rules.Mobile
	if j.Pace > 0 {
		input.Options.Clock = itemfile.RequiredClock
	} else if rules.Mobile {
		input.Options.Clock = itemfile.AnyClock
	}
	rows, err := playback.Open(ctx, input)
	if err != nil {
		return w, end, err
	}
	next := func() (playback.Row, error) { return rows.Next(ctx) }
	return workload.File(run, next, mirror,
		func(line int, reason codec.Reason, detail string) { j.Reject(rows.Name, line, reason, detail) }), rows.Close, nil
}

func (j Job) workload(run string, rules config.Rules) (workload.Workload, error) {
	switch {
	case j.Workload == "lower-bound":
		return workload.LowerBound(run, rules.MinFragility, rules.MaxFragility)
	case j.Workload == "any-fit":
		return workload.AnyFit(run, j.K, j.N)
	case j.Workload == "next-fit" && rules.R.IsInf():
		return workload.NextFit(run, float64(j.K), j.N)
	case j.Workload == "next-fit":
		return workload.NextFit(run, rules.R.Float64(), j.N)
	case j.Drift > 0 && rules.ClassifyBy != config.ByCell:
		return workload.Workload{}, errors.New("--drift sends updates, which need a deployment with --classify-by cell")
	case j.CellTime > 0 && !rules.Mobile:
		return workload.Workload{}, errors.New("--cell-time hands users over, which needs a deployment with --mobile")
	}
	radio := workload.Radio{
		Cells: j.Cells, Seed: j.Seed, NoiseDBm: rules.NoiseDBm, DriftDB: j.Drift, Mobile: rules.Mobile,
	}
	var err error
	if j.Hold > 0 && rules.ClassifyBy == config.ByFragility {
		radio.Classifier, err = engine.NewClassifier(rules)
	}
	return workload.Users(run, radio), err
}

// EnoughCells returns about how many cells would have had room for the users of a run in which most were blocked.
func (j Job) EnoughCells(r Report) int {
	admitted := max(float64(r.Arrivals-r.Blocked), 1)
	// A full cell takes in only the users who fit easily, so it needs a good deal more than the plain ratio.
	return int(min(4*float64(j.Cells)*float64(r.Arrivals)/admitted, 100_000))
}
