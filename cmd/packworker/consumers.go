package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/fragpack/fragpack/cmd/internal/cli"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/inspect/lag"
)

func consumersCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "consumers",
		Aliases: []string{"consumer"},
		Short:   "List the durable consumers and the sinks, with their lag, or delete some",
		Example: "  packworker consumers\n  packworker consumers delete billing",
		Args:    cobra.NoArgs,
	}
	output, remote := cli.AddOutput(cmd), cli.AddRemote(cmd)
	cmd.RunE = cli.Run(func(cmd *cobra.Command, _ []string) error {
		return remote.WithBus(cmd, func(b *bus.Bus) error {
			list, err := lag.Read(cmd.Context(), b)
			if err != nil {
				return err
			}
			return output.Print(cmd.OutOrStdout(), list)
		})
	})
	cmd.AddCommand(deleteConsumersCommand())
	return cmd
}

func deleteConsumersCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "delete NAME...",
		Short: "Forget the places of some consumers",
		Long: `Forget the places of some consumers. Stop them first, since one that runs stores its place again.
A sink only leaves the list. Its tables and its place stay in its database.`,
		Example: "  packworker consumers delete billing",
		Args:    cobra.MinimumNArgs(1),
	}
	remote := cli.AddRemote(cmd)
	cmd.RunE = cli.Run(func(cmd *cobra.Command, names []string) error {
		return remote.WithBus(cmd, func(b *bus.Bus) (failures error) {
			for _, name := range names {
				err := lag.Delete(cmd.Context(), b, name)
				if err == nil {
					fmt.Fprintf(cmd.OutOrStdout(), "deleted %q\n", name)
				}
				failures = errors.Join(failures, err)
			}
			return failures
		})
	})
	return cmd
}
