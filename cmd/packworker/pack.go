package main

import (
	"errors"
	"os"

	"github.com/spf13/cobra"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/cli"
	"github.com/fragpack/fragpack/internal/itemfile"
	"github.com/fragpack/fragpack/internal/offline"
)

const aboutFiles = `
A file is BPPFI, CSV, TSV, JSON or JSON lines, with columns w and f, or signal_dbm
and min_snr_db, and optionally id, cell and op. "-", or no file, is standard input.
A rejected row is reported and makes the exit status 1; the others are still packed.`

func packCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "pack FILE...",
		Short:   "Pack files, with no bus",
		Long:    "Pack each file as a deployment would, with no bus.\n" + aboutFiles,
		Example: "  packworker pack users.csv\n  packworker pack --r 2 --policy refined-fit --output csv users.csv",
	}
	rules := config.DefaultDeployment().Rules
	var options itemfile.Options
	rules.AddFlags(cmd.Flags())
	cmd.Flags().Lookup("event-format").Hidden = true
	options.AddFlags(cmd.Flags())
	output, settings := cli.AddOutput(cmd, "csv"), cli.AddSettings(cmd)
	cli.Complete(cmd, "policy", fit.Policies())
	cmd.RunE = cli.Run(func(cmd *cobra.Command, paths []string) error {
		if err := settings.Load(cmd, &rules, &options); err != nil {
			return err
		}
		files, err := inputFiles(paths, options, settings.Console)
		if err != nil {
			return err
		}
		defer settings.Console.Clear()
		err = offline.Pack(cmd.Context(), files, rules, output.String(), settings.Console.Beside(cmd.OutOrStdout()))
		return errors.Join(err, settings.Console.Rejections())
	})
	return cmd
}

func inputFiles(paths []string, options itemfile.Options, console *cli.Console) (offline.Files, error) {
	if len(paths) == 0 {
		// A terminal and /dev/null are both devices, and neither was meant as input.
		if info, err := os.Stdin.Stat(); err != nil || info.Mode()&os.ModeCharDevice != 0 {
			return offline.Files{}, cli.Usage(errors.New("name a file, or pipe one in"))
		}
		paths = []string{"-"}
	}
	return offline.Files{Paths: paths, Stdin: os.Stdin, Options: options, Reporter: console}, nil
}
