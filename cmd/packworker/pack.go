package main

import (
	"context"
	"errors"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/tools/cli"
	"github.com/fragpack/fragpack/internal/tools/itemfile"
	"github.com/fragpack/fragpack/internal/tools/offline"
)

const aboutFiles = `
A file is BPPFI, CSV, TSV, JSON or JSON lines, with columns w and f, or signal_dbm
and min_snr_db, and optionally id, cell, op and max_bins. "-", or no file, is standard input.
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
			"  packworker pack --classify-by cell --updates --column signal_dbm=RSRP --set min_snr_db=-14 drive-test.csv",
	}
	rules := config.DefaultDeployment().Rules
	var options itemfile.Options
	cli.AddRules(cmd, &rules, "ttl", "pause-ttl") // a file has no clock
	cmd.Flags().Lookup("event-format").Hidden = true
	options.AddFlags(cmd.Flags())
	output, settings := cli.AddOutput(cmd, "csv"), cli.AddSettings(cmd)
	cmd.RunE = cli.Run(func(cmd *cobra.Command, paths []string) error {
		if err := settings.LoadWithRules(cmd, &rules, &rules, &options); err != nil {
			return err
		}
		if options.Updates && rules.ClassifyBy != config.ByCell {
			return cli.Usage(errUpdates)
		}
		options.Mobile = rules.Mobile
		return withFiles(cmd, paths, options, settings.Console, func(ctx context.Context, files offline.Files) error {
			return offline.Pack(ctx, files, rules, output.String(), settings.Console.Beside(cmd.OutOrStdout()))
		})
	})
	return cmd
}

// withFiles runs a command's body on its input. Ctrl-C stops it or, if it reads
// a pipe that may never end, first only ends the input.
func withFiles(
	cmd *cobra.Command, paths []string, options itemfile.Options, console *cli.Console,
	body func(context.Context, offline.Files) error,
) error {
	if len(paths) == 0 {
		// A terminal and /dev/null are both devices, and neither was meant as input.
		if info, err := os.Stdin.Stat(); err != nil || info.Mode()&os.ModeCharDevice != 0 {
			return cli.Usage(errors.New("name a file, or pipe one in"))
		}
		paths = []string{"-"}
	}
	ctx, second, stop := cli.TwiceInterruptible(cmd.Context())
	defer stop()
	defer console.Clear()
	files := offline.Files{Paths: paths, Options: options, Reporter: console}
	if slices.Contains(paths, "-") {
		files.Stdin, ctx = cli.Until(ctx, os.Stdin), second
	}
	return errors.Join(body(ctx, files), console.Rejections())
}
