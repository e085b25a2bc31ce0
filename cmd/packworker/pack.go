package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fragpack/fragpack/cmd/internal/cli"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/files"
	"github.com/fragpack/fragpack/internal/files/itemfile"
)

const aboutFiles = `
A file is BPPFI, CSV, TSV, JSON or JSON lines, with columns w and f, or signal_dbm
and min_snr_db, and optionally id, cell, op, max_bins and time. It may be gzip. "-", or no file, is standard input.
With --ttl or --mobile, the rows are played in the order of their times, on the file's own clock.
--column and --set say where the fields are in a file that names them otherwise.
A rejected row is reported and makes the exit status 1; the others are still packed.`

var errUpdates = errors.New("--updates needs --classify-by cell, since only that takes updates")

func packCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "pack FILE...",
		Short: "Pack files, with no bus",
		Long:  "Pack each file as a deployment would, with no bus.\n" + aboutFiles,
		Example: "  packworker pack users.csv\n" +
			"  packworker pack --r 2 --policy refined-fit --output csv users.csv\n" +
			"  packworker pack --classify-by cell --max-bins 16 calls.csv\n" +
			"  packworker pack --mobile --ttl 10s --column signal_dbm=RSRP --set min_snr_db=-14 drive-test.csv",
	}
	rules := config.DefaultDeployment().Rules
	var options itemfile.Options
	cli.AddRules(cmd, &rules, "ttl", "pause-ttl")
	cmd.Flags().Lookup("event-format").Hidden = true
	addTTL(cmd, &rules)
	pool := cmd.Flags().Bool("pool", false, "treat the files as one log, instead of packing each by itself")
	options.AddFlags(cmd.Flags())
	output, settings := cli.AddOutput(cmd, "csv"), cli.AddSettings(cmd)
	cmd.RunE = cli.Run(func(cmd *cobra.Command, paths []string) error {
		if err := settings.LoadWithRules(cmd, &rules, &rules, &options); err != nil {
			return err
		}
		if options.Updates && rules.ClassifyBy != config.ByCell {
			return cli.Usage(errUpdates)
		}
		input := files.Input{Paths: paths, Pool: *pool, Options: optionsFor(rules, options)}
		return withFiles(cmd, input, settings.Console, func(ctx context.Context, input files.Input) error {
			return files.Pack(ctx, input, rules, output.String(), settings.Console.Beside(cmd.OutOrStdout()))
		})
	})
	return cmd
}

// addTTL adds a --ttl that is only a flag. A worker's settings may have one that was never meant for files.
func addTTL(cmd *cobra.Command, rules *config.Rules) {
	cmd.Flags().TextVar(&rules.TTL, "ttl", rules.TTL,
		"release an item that has no row for this `duration` of the file's time")
}

// optionsFor has a file read as some rules need it.
func optionsFor(rules config.Rules, options itemfile.Options) itemfile.Options {
	options.Mobile = rules.Mobile
	if rules.TTL > 0 {
		options.Clock = itemfile.RequiredClock
	} else if rules.Mobile {
		options.Clock = max(options.Clock, itemfile.AnyClock)
	}
	return options
}

// checkPlot keeps a chart from being written over an input, as a forgotten argument would have it.
func checkPlot(path string) error {
	if path != "" && !strings.EqualFold(filepath.Ext(path), ".svg") {
		return cli.Usage(fmt.Errorf("--plot would write the chart over %q; give it a name that ends in .svg", path))
	}
	return nil
}

// withFiles runs a command's body on its input. Ctrl-C stops it or, if it reads
// a pipe that may never end, first only ends the input.
func withFiles(
	cmd *cobra.Command, input files.Input, console *cli.Console, body func(context.Context, files.Input) error,
) error {
	if len(input.Paths) == 0 {
		// A terminal and /dev/null are both devices, and neither was meant as input.
		if info, err := os.Stdin.Stat(); err != nil || info.Mode()&os.ModeCharDevice != 0 {
			return cli.Usage(errors.New("name a file, or pipe one in"))
		}
		input.Paths = []string{"-"}
	}
	ctx, second, stop := cli.TwiceInterruptible(cmd.Context())
	defer stop()
	defer console.Clear()
	input.Reporter = console
	if slices.Contains(input.Paths, "-") {
		input.Stdin, ctx = cli.Until(ctx, os.Stdin), second
	}
	return errors.Join(body(ctx, input), console.Rejections())
}
