package main

import (
	"github.com/spf13/cobra"

	"github.com/fragpack/fragpack/cmd/internal/cli"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/inspect/status"
)

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "status",
		Short:   "Show each class's owner, bins and lag, and the busiest and most blocked cells",
		Example: "  packworker status\n  packworker status --output json",
		Args:    cobra.NoArgs,
	}
	output, remote := cli.AddOutput(cmd), cli.AddRemote(cmd)
	cmd.RunE = cli.Run(func(cmd *cobra.Command, _ []string) error {
		return remote.WithStore(cmd, func(s *store.Store) error {
			source, err := status.NewSource(s)
			if err != nil {
				return err
			}
			report, err := source.Report(cmd.Context())
			if err != nil {
				return err
			}
			report.Cells = status.RankCells(cmd.Context(), s.Bus, &report)
			return output.Print(cmd.OutOrStdout(), &report)
		})
	})
	return cmd
}
