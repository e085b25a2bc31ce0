package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/fragpack/fragpack/cmd/internal/cli"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/owner"
	"github.com/fragpack/fragpack/internal/core"
)

func lookupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "lookup [ID]",
		Short: "Find the bin that holds an item and who shares it, or list a cell's bins",
		Example: "  packworker lookup u7\n" +
			"  packworker lookup --cell north\n" +
			"  packworker lookup --cell north --class=-45 --bin 0",
		Args: cobra.MaximumNArgs(1),
	}
	var q owner.Query
	flags := cmd.Flags()
	flags.StringVar(&q.Cell, "cell", "", "the cell to look in (default: for an id, all)")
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
				classes, err = owner.Classes(cmd.Context(), b)
				if err != nil {
					return err
				}
			}
			find := findBins
			if q.ID != "" && !flags.Changed("cell") {
				find = findAnywhere
			}
			found, err := find(cmd.Context(), b, classes, q)
			return errors.Join(err, output.Print(cmd.OutOrStdout(), found))
		})
	})
	return cmd
}

// searchResult is the bins that answer a search.
type searchResult struct {
	owner.Places
	id string
}

// findBins asks each class for the bin that holds q.ID. Without an ID it asks for bin
// q.From or, if q.Bins is set, for that many from there on. It returns what it found
// even if some classes did not answer, and an error if it found nothing.
func findBins(ctx context.Context, b *bus.Bus, classes []core.Class, q owner.Query) (*searchResult, error) {
	answers, err := owner.SendAll(ctx, b, classes, q)
	found := &searchResult{owner.Places{Bins: []owner.Place{}}, q.ID}
	for _, a := range answers {
		for _, bin := range a.Bins {
			if q.ID != "" || q.Bins > 0 || bin.Bin == q.From {
				found.Bins = append(found.Bins, owner.Place{Cell: q.Cell, Class: a.Class, Bin: bin})
			}
		}
		found.More = found.More || (q.Bins > 0 && a.More)
	}
	switch {
	case err != nil || len(found.Bins) > 0:
		return found, err
	case q.ID != "":
		return found, fmt.Errorf("no live item has id %q in cell %q", q.ID, q.Cell)
	case q.Bins > 0:
		return found, fmt.Errorf("cell %q has no live item", q.Cell)
	default:
		return found, fmt.Errorf("bin %d of cell %q is empty", q.From, q.Cell)
	}
}

// findAnywhere is findBins for an id in any cell.
func findAnywhere(ctx context.Context, b *bus.Bus, classes []core.Class, q owner.Query) (*searchResult, error) {
	places, err := owner.Locate(ctx, b, classes, q.ID)
	if err == nil && len(places.Bins) == 0 {
		err = fmt.Errorf("no live item has id %q in any cell", q.ID)
	}
	return &searchResult{places, q.ID}, err
}
