package main

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/cmd/internal/cli"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/core/engine"
)

func classesCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "classes",
		Short: "Say which classes some signals or cells take, for pinning workers",
		Example: "  packworker classes --signal-dbm=-120..-80 --min-snr-db=-18..-5\n" +
			"  packworker classes --mobile --cell north --cell south",
		Args: cobra.NoArgs,
	}
	rules := config.DefaultDeployment().Rules
	var signals, snrs decibels
	cmd.Flags().Var(&signals, "signal-dbm", "the users' signals")
	cmd.Flags().Var(&snrs, "min-snr-db", "the SNRs that they need")
	cells := cmd.Flags().StringArray("cell", nil, "by cell, a `cell`; it may be given several times")
	cli.AddRules(cmd, &rules)
	settings := cli.AddSettings(cmd)
	cmd.RunE = cli.Run(func(cmd *cobra.Command, _ []string) error {
		if err := settings.LoadWithRules(cmd, &rules, &rules); err != nil {
			return err
		}
		w := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
		switch byCell := rules.ClassifyBy == config.ByCell; {
		case byCell != (len(*cells) > 0), !byCell && (signals.text == "" || snrs.text == ""):
			return cli.Usage(errors.New("by fragility, give --signal-dbm and --min-snr-db; by cell, give --cell"))
		case byCell:
			fmt.Fprintln(w, "CELL\tCLASS")
			for _, cell := range *cells {
				fmt.Fprintf(w, "%q\t%d\n", cell, classes.OfCell(cell, rules.ClassCount))
			}
		default:
			const step = 10
			fmt.Fprintln(w, "SIGNAL dBm\tCLASSES")
			for low := signals.low; low < signals.high; low += step {
				some := decibels{low: low, high: min(low+step, signals.high)}
				fmt.Fprintf(w, "%g..%g\t%s\n", some.low, some.high, classRange(rules, some, snrs))
			}
			fmt.Fprintf(w, "all\t%s\n", classRange(rules, signals, snrs))
		}
		return w.Flush()
	})
	return cmd
}

// classRange takes the two corners, since a fragility rises with the signal and falls with the SNR.
// A user who cannot reach its SNR even alone has no class.
func classRange(rules config.Rules, signals, snrs decibels) string {
	classifier, _ := engine.NewClassifier(rules) // the rules are valid
	classOf := func(signal, snr float64) codec.Record {
		r := codec.Record{Request: codec.Request{ID: "u", SignalDBm: codec.Some(signal), MinSNRDB: codec.Some(snr)}}
		classifier.Classify(&r)
		return r
	}
	weakest := max(signals.low, rules.NoiseDBm+snrs.low)
	first, last := classOf(weakest, min(snrs.high, weakest-rules.NoiseDBm)), classOf(signals.high, snrs.low)
	for _, r := range []codec.Record{last, first} {
		if !r.Class.Set {
			return "none: " + r.Detail
		}
	}
	return fmt.Sprint(first.Class.Value, "..", last.Class.Value)
}

// decibels is the value of a flag that takes a number or a range.
type decibels struct {
	text      string
	low, high float64
}

func (d *decibels) String() string { return d.text }

// Type implements pflag.Value.
func (*decibels) Type() string { return "range" }

// Set implements pflag.Value.
func (d *decibels) Set(text string) error {
	const most = 1000
	from, to, isRange := strings.Cut(text, "..")
	if !isRange {
		to = from
	}
	low, lowErr := strconv.ParseFloat(from, 64)
	high, highErr := strconv.ParseFloat(to, 64)
	if lowErr != nil || highErr != nil || !(low <= high) || max(math.Abs(low), math.Abs(high)) > most {
		return errors.New("write a number of decibels, or a range like -120..-80")
	}
	*d = decibels{text, low, high}
	return nil
}
