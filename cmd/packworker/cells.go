package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fragpack/fragpack/cmd/internal/cli"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/files"
	"github.com/fragpack/fragpack/internal/files/itemfile"
	"github.com/fragpack/fragpack/internal/files/playback"
)

func cellsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "cells FILE...",
		Short: "Find from a log how many bins each cell needs",
		Long: "Play the files as one log, and report each cell's users, peak, busiest hour and handovers,\n" +
			"the share that each --max-bins would block, and the least budget that is enough.\n" +
			"For users who move, also report the share of their time under their SNR, and with no channel.\n" + aboutFiles,
		Example: "  packworker cells --mobile --ttl 10s --set min_snr_db=-14 --max-bins 8,16 --plot bins.svg drives.csv\n" +
			"  packworker cells --mobile --ttl 10s --policy spread --drop-louder --max-bins 16 --report-every 2s drives.csv",
	}
	survey := files.Survey{Rules: config.DefaultRules(config.ByCell)}
	options := itemfile.Options{Clock: itemfile.AnyClock}
	flags, rules := cmd.Flags(), &survey.Rules
	flags.IntSliceVar(&survey.Budgets, "max-bins", nil, "the budgets of bins to try")
	blocking := flags.String("blocking", "2%", "the `share` of stays that the least budget may block")
	plot := flags.String("plot", "", "also draw the busiest cells' bins over time to this SVG `file`")
	addTTL(cmd, rules)
	cli.AddRules(cmd, rules, "ttl", "pause-ttl", "max-bins", "classify-by", "class-count", "r", "event-format")
	flags.Bool("pool", true, "taken as pack takes it, though the files are always one log")
	flags.Lookup("pool").Hidden = true
	var station playback.Station
	station.AddFlags(flags)
	options.AddFlags(flags)
	output, settings := cli.AddOutput(cmd, "csv"), cli.AddSettings(cmd)
	cmd.RunE = cli.Run(func(cmd *cobra.Command, paths []string) (err error) {
		if err := cmp.Or(settings.LoadWithRules(cmd, rules, rules, &options), checkPlot(*plot)); err != nil {
			return err
		}
		survey.Blocking, err = parseShare(*blocking)
		if err == nil && slices.ContainsFunc(survey.Budgets, func(n int) bool { return n < 1 }) {
			err = errors.New("each of max-bins must be 1 or more")
		}
		if err = cmp.Or(err, station.Check(*rules)); err != nil {
			return cli.Usage(err)
		}
		survey.Plot = *plot != ""
		if survey.Plot || station.ReportEvery > 0 {
			options.Clock = itemfile.RequiredClock
		}
		if rules.TTL == 0 {
			settings.Console.Notice("without --ttl nobody leaves unless a row says so, and cells may seem far too full")
		}
		input := files.Input{Paths: paths, Options: optionsFor(*rules, options), Station: station}
		return withFiles(cmd, input, settings.Console, func(ctx context.Context, input files.Input) error {
			cells, err := files.SizeCells(ctx, input, survey)
			if err != nil {
				return err
			}
			if survey.Plot {
				err = os.WriteFile(*plot, cells.Chart(), 0o666)
			}
			out := settings.Console.Beside(cmd.OutOrStdout())
			if output.String() == "csv" {
				return errors.Join(err, cells.WriteCSV(out))
			}
			return errors.Join(err, output.Print(out, cells))
		})
	})
	return cmd
}

func parseShare(text string) (float64, error) {
	number, isPercent := strings.CutSuffix(text, "%")
	share, err := strconv.ParseFloat(number, 64)
	if isPercent {
		share /= 100
	}
	if err != nil || !(0 <= share && share < 1) {
		return 0, fmt.Errorf("blocking is %q; write a share under 100%%, like 2%% or 0.02", text)
	}
	return share, nil
}
