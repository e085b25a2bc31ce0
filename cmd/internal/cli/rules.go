package cli

import (
	"slices"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/config"
)

// AddRules adds a flag for each rule but those named.
func AddRules(cmd *cobra.Command, rules *config.Rules, except ...string) {
	all := pflag.NewFlagSet("", pflag.ContinueOnError)
	all.SortFlags = false
	rules.AddFlags(all)
	all.VisitAll(func(f *pflag.Flag) {
		if !slices.Contains(except, f.Name) {
			cmd.Flags().AddFlag(f)
		}
	})
	CompleteRules(cmd)
}

// CompleteRules offers the rules' fixed values to the shell.
func CompleteRules(cmd *cobra.Command) {
	Complete(cmd, "policy", fit.Policies())
	if cmd.Flags().Lookup("classify-by") != nil {
		Complete(cmd, "classify-by", []string{config.ByFragility.String(), config.ByCell.String()})
	}
}
