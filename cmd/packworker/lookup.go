package main

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/owner"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/inspect/lookup"
	"github.com/fragpack/fragpack/internal/tools/cli"
)

func lookupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "lookup [ID]",
		Short: "Find the bin that holds an item and who shares it, or list a cell's bins",
		Example: "  packworker lookup u7 --cell north\n" +
			"  packworker lookup --cell north\n" +
			"  packworker lookup --cell north --class=-45 --bin 0",
		Args: cobra.MaximumNArgs(1),
	}
	var q owner.Query
	flags := cmd.Flags()
	flags.StringVar(&q.Cell, "cell", "", "the cell to look in")
	class := flags.Int32("class", 0, "the class to look in (default: all)")
	flags.IntVar(&q.From, "bin", 0, "show this bin, instead of finding an id")
	output, remote := cli.AddOutput(cmd), cli.AddRemote(cmd)
	cmd.RunE = cli.Run(func(cmd *cobra.Command, args []string) error {
		if len(args) > 0 {
			q.ID = args[0]
		}
		byBin := flags.Changed("bin")
		switch {
		case q.From < 0, byBin && q.ID != "", !byBin && q.ID == "" && !flags.Changed("cell"):
			return cli.Usage(errors.New("give an id, a --bin of 0 or more, or only a --cell"))
		case !byBin && q.ID == "":
			q.Bins = owner.MaxBins
		}
		return remote.WithBus(cmd, func(b *bus.Bus) (err error) {
			classes := []core.Class{core.Class(*class)}
			if !flags.Changed("class") {
				classes, err = lookup.Classes(cmd.Context(), b)
				if err != nil {
					return err
				}
			}
			found, err := lookup.Find(cmd.Context(), b, classes, q)
			return errors.Join(err, output.Print(cmd.OutOrStdout(), found))
		})
	})
	return cmd
}
