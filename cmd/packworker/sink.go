package main

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/fragpack/fragpack/cmd/internal/cli"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/server/serve"
)

func sinkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sink",
		Short: "Keep the events, the live items and each cell's usage in PostgreSQL",
		Long: `Keep the events, the live items and each cell's usage in PostgreSQL, exactly once.
It creates its own tables, and waits out an outage of the database or the bus.
Several sinks with the same settings share the classes, and take over from each other.`,
		Example: "  packworker sink --postgres postgres://fragpack@127.0.0.1/radio --keep 30d",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) > 0 { // cobra's own error would repeat it, password and all
				return errors.New("sink takes no argument; give the database with --postgres")
			}
			return nil
		},
	}
	var s serve.SinkSettings
	s.AddFlags(cmd.Flags())
	cmd.Flags().Var((*cli.Moment)(&s.Since), "since",
		"where new tables begin, such as now or 1h for that long ago (default: the oldest stored event)")
	remote := cli.AddRemote(cmd)
	cmd.RunE = cli.Run(func(cmd *cobra.Command, _ []string) error {
		if err := remote.Load(cmd, &s.Sink, &remote.Connection); err != nil {
			return err
		}
		s.Connection, s.AnyHTTPPort = remote.Connection, remote.Sources["http"] == config.FromDefault
		db, err := s.Database(remote.Log)
		if err != nil {
			return cli.Usage(err)
		}
		ctx, stop := cli.Interruptible(cmd.Context())
		defer stop()
		return serve.RunSink(ctx, s, db, remote.Log)
	})
	return cmd
}
