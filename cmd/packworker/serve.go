package main

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/fragpack/fragpack/cmd/internal/cli"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/server/embedded"
	"github.com/fragpack/fragpack/internal/server/serve"
)

func serveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run a worker",
		Long: `Run a worker. With --nats-url it waits for that bus, and shares the classes with
the other workers there. Without, it embeds a bus of its own.

The first worker of a namespace stores r, the policy and the other rules. Later
ones adopt them, and are refused if they name values that the rules have never had.
Some rules can be changed with "packworker rules set".`,
		Example: "  packworker serve\n" +
			"  packworker serve --mobile --max-bins 16 --ttl 60s\n" +
			"  packworker serve --nats-url nats://nats-1:4222 --replicas 3 --classes=..-51",
		Args: cobra.NoArgs,
	}
	s := serve.Settings{Worker: config.DefaultWorker()}
	s.Worker.AddFlags(cmd.Flags())
	s.Process.AddFlags(cmd.Flags())
	s.Connection.AddFlags(cmd.Flags())
	settings := cli.AddSettings(cmd)
	cli.CompleteRules(cmd)
	cmd.RunE = cli.Run(func(cmd *cobra.Command, _ []string) error {
		if err := settings.LoadWithRules(cmd, &s.Worker.Rules, &s.Worker, &s.Process, &s.Connection); err != nil {
			return err
		}
		if err := s.Resolve(settings.Sources); err != nil {
			return cli.Usage(err)
		}
		if s.Connection.URL == "" {
			embedded.TuneHeap()
		}
		ctx, stop := cli.Interruptible(cmd.Context())
		defer stop()
		err := serve.Run(ctx, s, settings.Log, func(at serve.Addresses) {
			settings.Log.Info("ready", "bus", at.Bus, "dashboard", at.Dashboard)
		})
		if errors.Is(err, embedded.ErrSettings) {
			return cli.Usage(err)
		}
		return err
	})
	return cmd
}
