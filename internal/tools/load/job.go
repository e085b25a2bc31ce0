package load

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/tools/itemfile"
	"github.com/fragpack/fragpack/internal/tools/workload"
)

// Users is the name of the radio workload, the only one without an end.
const Users = "snr"

const maxCells = 1_000_000

// Workloads lists the names that a job takes.
func Workloads() []string { return []string{Users, "lower-bound", "any-fit", "next-fit"} }

// Job is a workload and how to send it.
type Job struct {
	Options
	Workload string
	Cells    int
	K, N     int // the adversaries' sizes

	// File, if set, takes the place of Workload. Reject hears of its bad rows.
	File   *itemfile.Reader
	Reject func(file string, line int, reason codec.Reason, detail string)
}

// DefaultJob returns the job of a bare loadgen.
func DefaultJob() Job {
	return Job{
		Options:  Options{Rate: 1000, Duration: 10 * time.Second, Hold: 10 * time.Second, Seed: 1, Timeout: 15 * time.Second},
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
	rules, err := store.Rules(ctx, b)
	if err == nil {
		w, err = j.workload(workload.NewRun(), rules)
	}
	if err != nil {
		return Report{}, fmt.Errorf("%w: %w", ErrNotStarted, err)
	}
	c, err := client.New(b.Conn, b.Namespace)
	if err != nil {
		return Report{}, fmt.Errorf("%w: %w", ErrNotStarted, err)
	}
	defer c.Close()
	report, err := play(ctx, c, w, j.Options)
	if err == nil && w.Optimum != nil && report.Rejected > 0 {
		err = fmt.Errorf("the deployment rejected %d of the adversary's items, so there is no ratio; see `packworker status`", report.Rejected)
	}
	return report, err
}

func (j Job) workload(run string, rules config.Rules) (workload.Workload, error) {
	switch {
	case j.File != nil:
		return workload.File(run, j.File, func(line int, reason codec.Reason, detail string) { j.Reject(j.File.Name, line, reason, detail) }), nil
	case j.Workload == "lower-bound":
		return workload.LowerBound(run, rules.MinFragility, rules.MaxFragility)
	case j.Workload == "any-fit":
		return workload.AnyFit(run, j.K, j.N)
	case j.Workload == "next-fit" && rules.R.IsInf():
		return workload.NextFit(run, float64(j.K), j.N)
	case j.Workload == "next-fit":
		return workload.NextFit(run, rules.R.Float64(), j.N)
	case j.Hold == 0:
		return workload.Users(run, j.Cells, j.Seed, rules.NoiseDBm, nil), nil
	default:
		classifier, err := engine.NewClassifier(rules)
		return workload.Users(run, j.Cells, j.Seed, rules.NoiseDBm, classifier), err
	}
}
