package cli

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"github.com/spf13/cobra"
)

// Output is the value of an --output flag.
type Output struct {
	value   string
	choices []string
}

// AddOutput adds --output, which takes text, json and any further formats.
func AddOutput(cmd *cobra.Command, more ...string) *Output {
	o := &Output{"text", append([]string{"text", "json"}, more...)}
	cmd.Flags().VarP(o, "output", "o", "one of "+strings.Join(o.choices, ", "))
	Complete(cmd, "output", o.choices)
	return o
}

// Complete offers fixed values for a flag to the shell.
func Complete[T ~string](cmd *cobra.Command, flag string, choices []T) {
	words := make([]string, len(choices))
	for i, choice := range choices {
		words[i] = string(choice)
	}
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(words, cobra.ShellCompDirectiveNoFileComp)))
}

func (o *Output) String() string { return o.value }

// Type implements pflag.Value.
func (*Output) Type() string { return "format" }

// Set implements pflag.Value.
func (o *Output) Set(value string) error {
	if !slices.Contains(o.choices, value) {
		return fmt.Errorf("choose one of %s", strings.Join(o.choices, ", "))
	}
	o.value = value
	return nil
}

// Result is something that a command prints, as text or as one line of JSON.
type Result interface{ WriteText(io.Writer) error }

// Print writes a result in the chosen format.
func (o *Output) Print(out io.Writer, result Result) error {
	if o.value == "json" {
		return json.MarshalEncode(jsontext.NewEncoder(out, jsontext.AllowInvalidUTF8(true)), result)
	}
	return result.WriteText(out)
}
