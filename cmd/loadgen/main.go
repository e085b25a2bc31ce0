// Loadgen sends a workload to a fragpack deployment and checks every answer.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"
	"golang.org/x/time/rate"

	"github.com/fragpack/fragpack/cmd/internal/cli"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/files/itemfile"
	"github.com/fragpack/fragpack/internal/files/playback"
	"github.com/fragpack/fragpack/internal/loadgen"
)

func main() {
	cmd := &cobra.Command{
		Use:   "loadgen",
		Short: "Send a workload to a fragpack deployment and check every answer",
		Long: `Send a workload to a fragpack deployment and check every answer.

Radio users arrive on an open-loop Poisson schedule, and latency runs from when
each was due. A file or an adversary runs to its end, at full speed unless --rate
is given. Each run has cells of its own. Ctrl-C ends the arrivals and still
reports. The exit status is 1 if anything was lost or duplicated.`,
		Example: "  loadgen --rate 50k/s --duration 60s\n" +
			"  loadgen --cells 5000 --drift 3 --vanish 0.05 --release-at-end\n" +
			"  loadgen --cells 100 --drift 3 --update-every 1s --cell-time 20s\n" +
			"  loadgen --workload any-fit\n" +
			"  loadgen --file users.csv --output json",
	}
	job := loadgen.DefaultJob()
	var reading itemfile.Options
	flags := cmd.Flags()
	flags.TextVar(&job.Rate, "rate", job.Rate, "`rate` of arrivals: 50k/s, 50000, 1.5M/s, 600/m or max")
	flags.DurationVar(&job.Duration, "duration", job.Duration,
		"how long users arrive; 0 is no limit, as it is by default with --count, a file or an adversary")
	flags.Uint64Var(&job.Count, "count", 0, "stop after this many arrivals")
	flags.StringVar(&job.Workload, "workload", job.Workload,
		"snr (radio users), or an adversary: lower-bound, any-fit or next-fit")
	file := flags.String("file", "", "replay this BPPFI, CSV, TSV or JSON `file` in order; - is standard input")
	flags.Float64Var(&job.Pace, "pace", 0,
		"send a file's rows at their recorded times: 1 is that pace, and 10 is ten times as fast")
	flags.DurationVar(&job.Hold, "hold", job.Hold, "mean time until a radio user is released; 0 is never")
	flags.IntVar(&job.Cells, "cells", job.Cells, "cells to spread radio users over")
	flags.Float64Var(&job.Drift, "drift", 0,
		"let each user's signal wander by this many `dB`, and send updates; needs a deployment by cell")
	flags.DurationVar(&job.UpdateEvery, "update-every", job.UpdateEvery,
		"with --drift, mean time between a user's updates")
	flags.DurationVar(&job.CellTime, "cell-time", 0,
		"mean time until a user is handed over to another cell; needs a deployment with --mobile")
	flags.Float64Var(&job.Vanish, "vanish", 0, "`share` of users, from 0 to 1, who leave without a release")
	flags.BoolVar(&job.ReleaseAtEnd, "release-at-end", false,
		"after the report's figures are taken, release whatever is still live")
	flags.IntVar(&job.Batch, "batch", 2048, "most records in a message")
	flags.Uint64Var(&job.Seed, "seed", job.Seed, "seed of the users and their times")
	flags.IntVar(&job.K, "k", job.K, "ratio of fragilities for any-fit, and for next-fit when r is inf")
	flags.IntVar(&job.N, "n", job.N, "size of any-fit and next-fit: their optimum is about n+1 bins")
	flags.DurationVar(&job.Timeout, "timeout", job.Timeout, "give up after this long without any answer")
	reading.AddFlags(flags)
	output, remote := cli.AddOutput(cmd), cli.AddRemote(cmd)
	cli.Complete(cmd, "workload", loadgen.Workloads())

	cmd.RunE = cli.Run(func(cmd *cobra.Command, args []string) error {
		if len(args) > 0 {
			return cli.Usage(fmt.Errorf("%q is not a flag; to replay a file, use --file", args[0]))
		} else if *file != "" && flags.Changed("workload") {
			return cli.Usage(errors.New("give --file or --workload, not both"))
		}
		if flags.Changed("update-every") && job.Drift == 0 {
			return cli.Usage(errors.New("--update-every needs --drift, such as --drift 3"))
		} else if *file != "" && (job.Drift != 0 || job.Vanish != 0 || job.CellTime != 0) {
			return cli.Usage(errors.New("a file is replayed as it stands, so it takes no --drift, --cell-time or --vanish"))
		}
		if *file == "" && (len(reading.Columns)+len(reading.Constants)+len(reading.Units) > 0 || reading.Updates) {
			return cli.Usage(errors.New("--column, --set, --unit and --updates are for a --file"))
		}
		if job.Pace != 0 && (*file == "" || flags.Changed("rate")) {
			return cli.Usage(errors.New("--pace is for a --file, and takes the place of --rate"))
		}
		finite := *file != "" || job.Workload != loadgen.Users
		if finite && !flags.Changed("rate") {
			job.Rate = loadgen.MaxRate
		}
		if (finite || job.Count > 0) && !flags.Changed("duration") {
			job.Duration = 0
		}
		if err := errors.Join(job.Validate(), reading.Validate()); err != nil {
			return cli.Usage(err)
		}
		return remote.WithBus(cmd, func(b *bus.Bus) error { return run(cmd, job, *file, reading, b, remote, output) })
	})
	os.Exit(cli.Execute(cmd))
}

func run(
	cmd *cobra.Command, job loadgen.Job, file string, reading itemfile.Options,
	b *bus.Bus, remote *cli.Remote, output *cli.Output,
) error {
	// The first signal ends the arrivals, and the second the wait for their answers.
	arriving, waiting, stop := cli.TwiceInterruptible(cmd.Context())
	defer stop()
	reading.Notice = remote.Console.Notice
	if file != "" {
		job.File = &playback.Input{Paths: []string{file}, Options: reading, Progress: func(string) {}}
		if file == "-" {
			job.File.Stdin = cli.Until(arriving, os.Stdin)
		}
	}
	seldom := rate.Sometimes{Interval: 5 * time.Second}
	job.Interrupt, job.Progress, job.Reject = arriving.Done(), remote.Console.Progress, remote.Console.Reject
	job.Warn = func(err error) { seldom.Do(func() { remote.Log.Warn("trouble on the bus; going on", "error", err) }) }
	defer b.LeaveWhenCutOff(remote.Log, nil, bus.Assignments)()
	report, err := job.Run(waiting, b)
	if errors.Is(err, loadgen.ErrNotStarted) {
		return err
	} else if errors.Is(err, context.Canceled) {
		err = nil // the report tells what that cost
	}
	if report.Answered > report.Rejected {
		remote.Console.Accept()
	}
	err = errors.Join(err, output.Print(remote.Console.Beside(cmd.OutOrStdout()), report))
	if report.BlockedShare > 0.5 && file == "" && job.Workload == loadgen.Users {
		remote.Console.Notice(fmt.Sprintf("most arrivals were blocked, since all the users were in %s "+
			"with a budget of bins; spread them over more with --cells, such as --cells %d",
			english.Plural(job.Cells, "cell", ""), job.EnoughCells(report)))
	}
	return errors.Join(err, report.Err(), remote.Console.Rejections())
}
