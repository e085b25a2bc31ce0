package main

import (
	"context"
	"errors"
	"os"
	"slices"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/cmd/internal/cli"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/files"
	"github.com/fragpack/fragpack/internal/files/itemfile"
	"github.com/fragpack/fragpack/internal/files/playback"
)

func compareCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "compare FILE...",
		Short: "Compare policies and ratios on files",
		Long: "Pack files with every policy, by cell and with each r, and recommend the one with\n" +
			"the fewest bins. With --max-bins, also show the share of arrivals that is blocked.\n" +
			"For users who move, also show the share of their time under their SNR, and with no channel.\n" + aboutFiles,
		Example: "  packworker compare --plot bins.svg users.csv\n" +
			"  packworker compare --classify-by cell --max-bins 8,16,32 calls.csv\n" +
			"  packworker tail --count 100000 | packworker compare --r 1.1,1.5,2 -",
	}
	contest := files.Contest{Rules: config.DefaultDeployment().Rules}
	var options itemfile.Options
	flags, rules := cmd.Flags(), pflag.NewFlagSet("", pflag.ContinueOnError)
	ratios := flags.StringSlice("r", []string{"1.05", "1.1", "1.25", "1.5", "2", "4", "inf"}, "the ratios to try")
	ways := flags.StringSlice("classify-by", []string{"fragility", "cell"}, "the ways to classify")
	flags.IntSliceVar(&contest.Budgets, "max-bins", nil, "the budgets of bins to try, by cell")
	flags.Int("class-count", 0, "taken as serve takes it, though it changes no bin")
	flags.Lookup("class-count").Hidden = true
	policies := flags.StringSlice("policy", nil, "the policies to try (default: all)")
	plot := flags.String("plot", "", "also draw a chart to this SVG `file`")
	pool := flags.Bool("pool", false, "treat the files as one log, instead of summing over them")
	addTTL(cmd, &contest.Rules)
	contest.Rules.AddFlags(rules)
	for _, name := range []string{"mobile", "drop-louder", "move-gain", "noise-dbm", "min-fragility", "max-fragility"} {
		flags.AddFlag(rules.Lookup(name))
	}
	var station playback.Station
	station.AddFlags(flags)
	options.AddFlags(flags)
	output, settings := cli.AddOutput(cmd), cli.AddSettings(cmd)
	cli.Complete(cmd, "policy", fit.Policies())
	cmd.RunE = cli.Run(func(cmd *cobra.Command, paths []string) error {
		if err := contest.Enter(*ways, *policies, *ratios); err != nil {
			return cli.Usage(err)
		}
		if flags.Changed("r") && len(contest.Ratios) == 0 && !slices.Equal(*ratios, []string{"inf"}) {
			return cli.Usage(errors.New("--r is for --classify-by fragility"))
		}
		if options.Updates && !slices.Contains(*ways, "cell") {
			return cli.Usage(errUpdates)
		}
		if err := settings.Load(cmd, &contest, &options); err != nil {
			return err
		}
		if contest.Rules.Mobile && settings.Sources["move-gain"] == config.FromDefault {
			contest.Rules.MoveGain = config.MobileRules().MoveGain
		}
		if err := checkPlot(*plot); err != nil {
			return err
		}
		if err := station.Check(contest.Rules); err != nil {
			return cli.Usage(err)
		} else if station.ReportEvery > 0 {
			options.Clock = itemfile.RequiredClock
		}
		input := files.Input{Paths: paths, Pool: *pool, Options: optionsFor(contest.Rules, options), Station: station}
		return withFiles(cmd, input, settings.Console, func(ctx context.Context, input files.Input) error {
			comparison, err := files.Compare(ctx, input, contest)
			if err != nil {
				return err
			}
			if *plot != "" {
				err = os.WriteFile(*plot, comparison.Chart(), 0o666)
			}
			return errors.Join(err, output.Print(settings.Console.Beside(cmd.OutOrStdout()), comparison))
		})
	})
	return cmd
}
