package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"time"

	"github.com/dustin/go-humanize"
	"golang.org/x/sync/errgroup"

	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/dial"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/inspect/audit"
	"github.com/fragpack/fragpack/internal/inspect/status"
	"github.com/fragpack/fragpack/internal/loadgen"
	"github.com/fragpack/fragpack/internal/server/serve"
)

// demo runs the real pipeline on a private bus, and audits the result.
type demo struct {
	Rate        loadgen.Rate
	Duration    time.Duration // unless KeepRunning
	KeepRunning bool          // until ctx ends
	Rules       config.Rules
	Cells       int // 0 lets the demo choose
	HTTP        string
	AnyHTTPPort bool

	Out      io.Writer
	Progress func(string)
	Log      *slog.Logger
}

// job returns users who make use of the rules: by cell they drift, under --mobile they
// change cells, and under a ttl some vanish.
func (o demo) job() loadgen.Job {
	const hold, usersPerCell = 2 * time.Second, 100
	job := loadgen.DefaultJob()
	job.Rate, job.Duration, job.Hold, job.Progress = o.Rate, o.Duration, hold, o.Progress
	if o.Rules.ClassifyBy == config.ByCell {
		rate := cmp.Or(float64(o.Rate), 200_000)
		job.Cells, job.Drift, job.UpdateEvery = min(max(int(rate*hold.Seconds()/usersPerCell), 1), 100_000), 3, hold
	}
	job.Cells = cmp.Or(o.Cells, job.Cells)
	if o.Rules.Mobile && job.Cells > 1 {
		job.CellTime = 2 * hold
	}
	if o.Rules.TTL > 0 {
		job.Vanish = 0.05
	}
	return job
}

// Validate names a setting that cannot work.
func (o demo) Validate() error { return errors.Join(o.Rules.Validate(), o.job().Validate()) }

// run returns an error if anything was lost or the audit fails. If ctx ends
// early, it still reports on what was sent.
func (o demo) run(ctx context.Context) (err error) {
	dir, err := os.MkdirTemp("", "fragpack-demo-")
	if err != nil {
		return fmt.Errorf("create a data directory: %w", err)
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	settings := serve.Private(dir, o.HTTP)
	settings.Worker.Rules = o.Rules
	settings.AnyHTTPPort, settings.Worker.Storage.Retention.Size = o.AnyHTTPPort, 256<<20

	serving, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	group, serving := errgroup.WithContext(serving)
	group.Go(func() error {
		return serve.Run(serving, settings, o.Log, func(at serve.Addresses) {
			group.Go(func() error {
				defer stop()
				return o.drive(serving, ctx.Done(), at)
			})
		})
	})
	return group.Wait()
}

func (o demo) drive(ctx context.Context, interrupt <-chan struct{}, at serve.Addresses) error {
	b, err := dial.Open(config.Connection{URL: at.Bus, Namespace: config.DefaultNamespace}, o.Log)
	if err != nil {
		return err
	}
	defer b.Conn.Close()
	s, err := store.Open(ctx, b)
	if err != nil {
		return err
	}
	job := o.job()
	job.Interrupt = interrupt
	length := "for " + o.Duration.String()
	if o.KeepRunning {
		job.Duration, length = 0, "until Ctrl-C"
	}
	rate, _ := o.Rate.MarshalText()
	fmt.Fprintf(o.Out, "Radio users arrive at %s %s, and stay %s on average.\n", rate, length, job.Hold)
	if job.Drift > 0 {
		fmt.Fprintf(o.Out, "They are spread over %s cells, and their signals drift by %g dB.\n",
			humanize.Comma(int64(job.Cells)), job.Drift)
	}
	if job.CellTime > 0 {
		fmt.Fprintf(o.Out, "They report, and are handed over to another cell after %s on average.\n", job.CellTime)
	}
	fmt.Fprintf(o.Out, "They are packed over JetStream at %s (%s).\n", at.Bus, status.Describe(o.Rules))
	if at.Dashboard != "" {
		fmt.Fprintf(o.Out, "Dashboard: %s\n", at.Dashboard)
	}
	report, err := job.Run(ctx, b)
	if err != nil {
		return err
	}
	fmt.Fprintln(o.Out)
	if err := report.WriteText(o.Out); err != nil {
		return err
	}
	audited, err := audit.Run(ctx, s, o.Progress)
	if err != nil {
		return err
	}
	fmt.Fprint(o.Out, "audit     ")
	return errors.Join(audited.WriteText(o.Out), report.Err(), audited.Err())
}
