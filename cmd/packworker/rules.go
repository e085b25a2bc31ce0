package main

import (
	"errors"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/fragpack/fragpack/cmd/internal/cli"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/rules"
	"github.com/fragpack/fragpack/internal/broker/store"
)

func rulesCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "rules",
		Short:   "Show the rules in force and each change, or change them",
		Example: "  packworker rules\n  packworker rules set --max-bins 20 --ttl 30s",
		Args:    cobra.NoArgs,
	}
	output, remote := cli.AddOutput(cmd), cli.AddRemote(cmd)
	cmd.RunE = cli.Run(func(cmd *cobra.Command, _ []string) error {
		return remote.WithBus(cmd, func(b *bus.Bus) error {
			s, err := store.OpenSettings(cmd.Context(), b)
			if err != nil {
				return err
			}
			history, err := s.History(cmd.Context())
			if err != nil {
				return err
			}
			return output.Print(cmd.OutOrStdout(), rules.Describe(history))
		})
	})
	cmd.AddCommand(setRulesCommand())
	return cmd
}

func setRulesCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "set",
		Short: "Change some rules of a running namespace",
		Long: `Change some rules of a running namespace. Every later request is decided by them, and no item moves.
From the first change on, workers of earlier releases cannot join.`,
		Example: "  packworker rules set --max-bins 20 --ttl 30s\n  packworker rules set --mobile",
		Args:    cobra.NoArgs,
	}
	// Only flags count here. A worker's environment or file, which may be out of date, must not change the rules.
	named := ruleFlags(&config.Rules{})
	named.VisitAll(func(f *pflag.Flag) {
		f.Annotations = nil
		f.Usage, f.Hidden = changeUsages[f.Name], changeUsages[f.Name] == ""
		if f.Value.Type() != "int" {
			f.DefValue = "" // so that the help shows none
		}
		cmd.Flags().AddFlag(f)
	})
	cli.CompleteRules(cmd)
	output, remote := cli.AddOutput(cmd), cli.AddRemote(cmd)
	cmd.RunE = cli.Run(func(cmd *cobra.Command, _ []string) error {
		values := map[string]string{}
		named.VisitAll(func(f *pflag.Flag) {
			if f.Changed {
				values[f.Name] = f.Value.String()
			}
		})
		if len(values) == 0 {
			return cli.Usage(errors.New("name a rule to change, as in `packworker rules set --max-bins 20`"))
		}
		return remote.WithBus(cmd, func(b *bus.Bus) error {
			before, after, err := rules.Set(cmd.Context(), b, func(r *config.Rules) error { return edit(r, values) })
			if err != nil {
				return err
			}
			return output.Print(cmd.OutOrStdout(), rules.Outcome{Changed: before.Differences(after), Rules: after})
		})
	})
	return cmd
}

// changeUsages has the rules that can change. The flags of the others are taken only to say why they cannot.
var changeUsages = map[string]string{
	"mobile":         "have a deployment by cell serve users who move; this also turns on --move-gain and --pause-ttl",
	"max-bins":       "the most bins that a cell may use, or 0 for no limit; nobody is thrown out",
	"drop-louder":    "take the bin from a user who has grown louder and fits nowhere; or =false",
	"ttl":            "the `duration` for which a renewal holds, or 0 for ever",
	"pause-ttl":      "do not count outages towards the ttl; turn it off with --pause-ttl=false",
	"move-gain":      "the `gain` for which an updated item moves, or off",
	"policy":         "by cell, how to choose a bin",
	"max-live-items": "most live items in one class",
}

func ruleFlags(r *config.Rules) *pflag.FlagSet {
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.SortFlags = false
	r.AddFlags(flags)
	return flags
}

func edit(r *config.Rules, values map[string]string) (err error) {
	if usual := config.MobileRules(); values["mobile"] == "true" && !r.Mobile {
		r.PauseTTL = usual.PauseTTL
		if !r.MoveGain.On {
			r.MoveGain = usual.MoveGain
		}
	}
	flags := ruleFlags(r)
	for name, value := range values {
		err = errors.Join(err, flags.Set(name, value))
	}
	return err
}
