package main

import (
	"errors"
	"os"
	"runtime/debug"

	"github.com/spf13/cobra"

	"github.com/fragpack/fragpack/cmd/internal/cli"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/inspect/audit"
)

func verifyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "verify",
		Short: "Audit the stored events",
		Long: `Audit the stored events: their sequence, each item's class, and every bin's
feasibility at every step. Where the rules have them, it also checks the budget of
bins, that no item was blocked or moved needlessly, and that none expired early.
The exit status is 1 on any violation.`,
		Example: "  packworker verify --output json",
		Args:    cobra.NoArgs,
	}
	output, remote := cli.AddOutput(cmd), cli.AddRemote(cmd)
	cmd.RunE = cli.Run(func(cmd *cobra.Command, _ []string) error {
		if os.Getenv("GOGC") == "" { // its heap is nearly all live items, so Go's default would double it for nothing
			debug.SetGCPercent(15)
		}
		return remote.WithStore(cmd, func(s *store.Store) error {
			report, err := audit.Run(cmd.Context(), s, remote.Console.Progress)
			if err != nil {
				return err
			}
			return errors.Join(output.Print(remote.Console.Beside(cmd.OutOrStdout()), report), report.Err())
		})
	})
	return cmd
}
