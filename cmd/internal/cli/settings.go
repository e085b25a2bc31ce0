package cli

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"

	"github.com/nats-io/nats.go"
	"github.com/spf13/cobra"

	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/dial"
	"github.com/fragpack/fragpack/internal/broker/store"
)

// Settings gathers a command's settings from flags, the environment and a file.
type Settings struct {
	Sources map[string]config.Source // once loaded
	Console *Console                 // likewise
	Log     *slog.Logger             // likewise

	file string
	log  config.Log
}

// AddSettings adds --config and the flags for logs.
func AddSettings(cmd *cobra.Command) *Settings {
	s := &Settings{}
	cmd.Flags().SortFlags = false
	cmd.Flags().StringVar(&s.file, "config", "", "YAML `file` of settings (or PACKWORKER_CONFIG)")
	s.log.AddFlags(cmd.Flags())
	return s
}

// Load completes the command's flags, and checks the given parts.
func (s *Settings) Load(cmd *cobra.Command, parts ...part) error {
	return s.LoadWithRules(cmd, nil, parts...)
}

// part is some settings that can check themselves.
type part interface{ Validate() error }

// LoadWithRules is Load for a command that has rules, whose defaults depend on each other.
func (s *Settings) LoadWithRules(cmd *cobra.Command, rules *config.Rules, parts ...part) (err error) {
	s.Sources, err = config.Load(cmd.Flags(), os.Getenv, cmp.Or(s.file, os.Getenv("PACKWORKER_CONFIG")))
	if err != nil {
		return Usage(err)
	}
	if rules != nil {
		rules.Complete(func(flag string) bool { return s.Sources[flag] != config.FromDefault })
	}
	err = s.log.Validate()
	for _, part := range parts {
		err = errors.Join(err, part.Validate())
	}
	s.Console = NewConsole(cmd.ErrOrStderr())
	options := &slog.HandlerOptions{Level: s.log.Level}
	s.Log = slog.New(slog.NewTextHandler(s.Console, options))
	if s.log.Format == "json" {
		s.Log = slog.New(slog.NewJSONHandler(s.Console, options))
	}
	return Usage(err)
}

// Remote is the settings of a command that only talks to a deployment.
type Remote struct {
	*Settings
	Connection config.Connection
	// BeforeDial, if set, may start a bus to connect to. After, unless it is nil, ends that.
	BeforeDial func() (options []nats.Option, after func() error, err error)
}

// AddRemote adds the flags that reach a deployment.
func AddRemote(cmd *cobra.Command) *Remote {
	r := &Remote{Connection: config.Connection{URL: nats.DefaultURL}}
	r.Connection.AddFlags(cmd.Flags())
	r.Settings = AddSettings(cmd)
	return r
}

// WithBus connects for the length of a command's body.
func (r *Remote) WithBus(cmd *cobra.Command, body func(*bus.Bus) error) (failure error) {
	if err := r.Load(cmd, &r.Connection); err != nil {
		return err
	}
	var options []nats.Option
	if r.BeforeDial != nil {
		var after func() error
		if options, after, failure = r.BeforeDial(); failure != nil {
			return failure
		}
		if after != nil {
			defer func() { failure = errors.Join(failure, after()) }()
		}
	}
	b, err := dial.Open(r.Connection, r.Log, options...)
	if err != nil {
		return advise(err)
	}
	defer b.Conn.Close()
	defer r.Console.Clear()
	err = body(b)
	// To start a worker is the wrong advice for a deployment that has only lost its log.
	if errors.Is(err, bus.ErrNoDeployment) && strings.Contains(err.Error(), b.Name(bus.Assignments)) {
		if _, rulesErr := store.Rules(cmd.Context(), b); rulesErr == nil {
			return bus.Missing(b.Name(bus.Assignments))
		}
	}
	return advise(err)
}

// advise adds to an error what to do about it on the command line.
func advise(err error) error {
	switch {
	case errors.Is(err, dial.ErrUnreachable):
		return fmt.Errorf("%w; start a deployment with `packworker serve`, or point --nats-url at one", err)
	case errors.Is(err, bus.ErrNoDeployment):
		return fmt.Errorf("%w; start one with `packworker serve`, or if it is in another JetStream domain, "+
			"name that with --js-domain", err)
	}
	return err
}

// WithStore also opens every stream, which takes a worker's permission to read them.
func (r *Remote) WithStore(cmd *cobra.Command, body func(*store.Store) error) error {
	return r.WithBus(cmd, func(b *bus.Bus) error {
		s, err := store.Open(cmd.Context(), b)
		if errors.Is(err, bus.ErrNoDeployment) {
			return cmp.Or(store.CheckSubjectsFree(cmd.Context(), b), err)
		}
		if err != nil {
			return err
		}
		return body(s)
	})
}
