package main

import (
	"errors"
	"log/slog"
	"time"

	"github.com/spf13/cobra"

	"github.com/fragpack/fragpack/cmd/internal/cli"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/loadgen"
	"github.com/fragpack/fragpack/internal/server/embedded"
)

// radioRules are the demo's defaults under --mobile, so that there is all of it to see.
var radioRules = map[string]string{"max-bins": "16", "ttl": "3s", "policy": "spread", "drop-louder": "true"}

func demoCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Run the whole pipeline for a few seconds, and audit it",
		Example: "  packworker demo\n" +
			"  packworker demo --keep-running\n" +
			"  packworker demo --mobile",
		Args: cobra.NoArgs,
	}
	o := demo{Rules: config.DefaultDeployment().Rules}
	flags := cmd.Flags()
	flags.TextVar(&o.Rate, "rate", loadgen.Rate(50_000), "`rate` of arrivals")
	flags.DurationVar(&o.Duration, "duration", 5*time.Second, "how long users arrive")
	flags.BoolVar(&o.KeepRunning, "keep-running", false,
		"go on until Ctrl-C, so that there is time to look at the dashboard")
	flags.StringVar(&o.HTTP, "http", "127.0.0.1:8422", "`address` of the dashboard, or off")
	flags.IntVar(&o.Cells, "cells", 0, "cells to spread the users over (default: 1 or, by cell, one for each 100 users)")
	flags.SortFlags = false
	cli.AddRules(cmd, &o.Rules)
	cmd.RunE = cli.Run(func(cmd *cobra.Command, _ []string) error {
		if o.Duration <= 0 {
			return cli.Usage(errors.New("duration must be positive; use --keep-running for no end"))
		}
		o.Rules.Complete(flags.Changed)
		for name, value := range radioRules {
			if o.Rules.Mobile && !flags.Changed(name) {
				_ = flags.Set(name, value) // each is valid
			}
		}
		if err := o.Validate(); err != nil {
			return cli.Usage(err)
		}
		embedded.TuneHeap()
		ctx, stop := cli.Interruptible(cmd.Context())
		defer stop()
		console := cli.NewConsole(cmd.ErrOrStderr())
		o.AnyHTTPPort, o.Out, o.Progress = !flags.Changed("http"), console.Beside(cmd.OutOrStdout()), console.Progress
		o.Log = slog.New(slog.NewTextHandler(console, &slog.HandlerOptions{Level: slog.LevelWarn}))
		return o.run(ctx)
	})
	return cmd
}
