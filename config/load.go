package config

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/spf13/pflag"
	"go.yaml.in/yaml/v3"
)

// Source is where a setting's value came from. A greater one wins.
type Source int

// The sources.
const (
	FromDefault Source = iota
	FromFile
	FromEnvironment
	FromFlag
)

const (
	settingAnnotation = "fragpack-setting"
	maxFileBytes      = 1 << 20
	fileVersion       = "1"
)

// natsVariables are the names that other NATS tools read.
var natsVariables = map[string]string{
	"nats-url": "NATS_URL", "creds": "NATS_CREDS", "nkey": "NATS_NKEY", "user": "NATS_USER", "password": "NATS_PASSWORD",
	"token": "NATS_TOKEN", "tls-cert": "NATS_CERT", "tls-key": "NATS_KEY", "tls-ca": "NATS_CA",
	"context": "NATS_CONTEXT",
}

// addSettings adds flags that [Load] also fills from the environment and the file.
func addSettings(flags *pflag.FlagSet, define func(*pflag.FlagSet)) {
	added := pflag.NewFlagSet("", pflag.ContinueOnError)
	added.SortFlags = false
	define(added)
	added.VisitAll(func(f *pflag.Flag) {
		f.Annotations = map[string][]string{settingAnnotation: nil}
		flags.AddFlag(f)
	})
}

// Load completes parsed flags. Each setting that no flag gave is taken from
// the environment or else from the YAML file at path, if path is not empty. It
// returns the source of each setting that is not at its default, by name. A context
// of the nats command, if one is named, fills in the rest of the connection.
//
// One file serves every command: a key is an error only if no command knows it.
func Load(flags *pflag.FlagSet, getenv func(string) string, path string) (map[string]Source, error) {
	file, err := readFile(path)
	if err != nil {
		return nil, err
	}
	sources := map[string]Source{}
	var errs []error
	set := func(f *pflag.Flag, source Source, where, value string) {
		sources[f.Name] = source
		if err := f.Value.Set(value); err != nil {
			errs = append(errs, fmt.Errorf("%s: bad value for %s: %w", where, f.Name, err))
		}
	}
	flags.VisitAll(func(f *pflag.Flag) {
		if _, isSetting := f.Annotations[settingAnnotation]; !isSetting {
			return
		}
		own, usual := "PACKWORKER_"+strings.ToUpper(strings.ReplaceAll(f.Name, "-", "_")), natsVariables[f.Name]
		switch node := file[f.Name]; {
		case f.Changed:
			sources[f.Name] = FromFlag
		case getenv(own) != "":
			set(f, FromEnvironment, own, getenv(own))
		case usual != "" && getenv(usual) != "":
			set(f, FromEnvironment, usual, getenv(usual))
		case node != nil:
			set(f, FromFile, fmt.Sprintf("%s:%d", path, node.Line), node.Value)
		}
	})
	return sources, errors.Join(append(errs, applyContext(flags, sources, getenv))...)
}

// readFile returns the file's values as they were typed, so r stays a decimal.
func readFile(path string) (map[string]*yaml.Node, error) {
	if path == "" {
		return nil, nil
	}
	data, err := readBounded(path, "config file")
	if err != nil {
		return nil, err
	}
	var document yaml.Node
	if err := yaml.Unmarshal(data, &document); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if len(document.Content) == 0 || document.Content[0].Tag == "!!null" {
		return nil, nil
	}
	root := document.Content[0]
	if root.Kind != yaml.MappingNode {
		return nil, fmt.Errorf("%s:%d: write one setting a line, like \"r: 1.5\"", path, root.Line)
	}
	values, known := map[string]*yaml.Node{}, settingNames()
	for pair := range slices.Chunk(root.Content, 2) {
		if err := addEntry(values, known, pair[0].Value, pair[1]); err != nil {
			return nil, fmt.Errorf("%s:%d: %w", path, pair[0].Line, err)
		}
	}
	return values, nil
}

func readBounded(path, what string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("read the %s: %w", what, err)
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxFileBytes+1))
	if err != nil {
		return nil, fmt.Errorf("read the %s: %w", what, err)
	}
	if len(data) > maxFileBytes {
		return nil, fmt.Errorf("%s is over the limit of %s for a %s", path, Size(maxFileBytes), what)
	}
	return data, nil
}

func addEntry(values map[string]*yaml.Node, known []string, key string, value *yaml.Node) error {
	name := strings.ReplaceAll(strings.ToLower(key), "_", "-")
	if value.Kind == yaml.AliasNode {
		value = value.Alias
	}
	switch {
	case name == "version":
		return require(value.Value == fileVersion, "version", value.Value, "this release reads version "+fileVersion)
	case !slices.Contains(known, name):
		return fmt.Errorf("unknown key %q; the keys are %s", key, strings.Join(known, ", "))
	case values[name] != nil:
		return fmt.Errorf("%s is given twice; remove one", name)
	case value.Kind == yaml.MappingNode:
		return fmt.Errorf("%s takes one value, not a map", name)
	case value.Kind == yaml.SequenceNode:
		parts := make([]string, len(value.Content))
		for i, element := range value.Content {
			parts[i] = element.Value
		}
		values[name] = &yaml.Node{Line: value.Line, Value: strings.Join(parts, ",")}
	case value.Tag != "!!null":
		values[name] = value
	}
	return nil
}

func settingNames() (names []string) {
	all := pflag.NewFlagSet("", pflag.ContinueOnError)
	new(Connection).AddFlags(all)
	new(Worker).AddFlags(all)
	new(Process).AddFlags(all)
	new(Log).AddFlags(all)
	sink := pflag.NewFlagSet("", pflag.ContinueOnError)
	new(Sink).AddFlags(sink)
	all.AddFlagSet(sink) // which passes over the names that are there already
	all.VisitAll(func(f *pflag.Flag) { names = append(names, f.Name) })
	return names
}
