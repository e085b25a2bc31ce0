package main

import (
	"fmt"

	"github.com/dustin/go-humanize"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/spf13/cobra"

	"github.com/fragpack/fragpack/cmd/internal/cli"
	"github.com/fragpack/fragpack/internal/backup"
	"github.com/fragpack/fragpack/internal/broker/bus"
)

func removeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "remove",
		Short: "Delete every stream and bucket of a namespace",
		Long: `Delete every stream and bucket of a namespace, with all its items and events.
It refuses while workers run. Without --yes it only lists what it would delete.`,
		Example: "  packworker remove --namespace trial --yes",
		Args:    cobra.NoArgs,
	}
	yes := cmd.Flags().Bool("yes", false, "really delete")
	remote := cli.AddRemote(cmd)
	addDataDir(cmd, remote, false)
	cmd.RunE = cli.Run(func(cmd *cobra.Command, _ []string) error {
		return remote.WithBus(cmd, func(b *bus.Bus) error {
			out, verb, count := cmd.OutOrStdout(), "would delete", 0
			if *yes {
				verb = "deleted"
			}
			err := backup.Remove(cmd.Context(), b, *yes, func(info *jetstream.StreamInfo) {
				count++
				fmt.Fprintf(out, "%s %s, of %s\n", verb, info.Config.Name, humanize.IBytes(info.State.Bytes))
			})
			if err == nil && count == 0 {
				fmt.Fprintf(out, "namespace %q has no stream on this bus\n", b.Namespace)
			} else if err == nil && !*yes {
				fmt.Fprintln(out, "Nothing was deleted. Give --yes for that.")
			}
			return err
		})
	})
	return cmd
}
