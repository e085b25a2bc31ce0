// Package cli holds what the two commands share: exit statuses, signals,
// settings, logs and the progress line.
package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"github.com/spf13/cobra"
)

// version is set by the release build.
var version string

// Version returns the release, or what the go command knows of the build.
func Version() string {
	if info, ok := debug.ReadBuildInfo(); version == "" && ok {
		return info.Main.Version
	}
	return version
}

// runError is a failure after the command line was accepted.
type runError struct{ error }

func (e runError) Unwrap() error { return e.error }

type usageError struct{ error }

// Usage marks an error, if there is one, as a mistake on the command line.
func Usage(err error) error {
	if err == nil {
		return nil
	}
	return usageError{err}
}

// Run adapts a command's body for cobra.
func Run(body func(cmd *cobra.Command, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		err := body(cmd, args)
		if _, isUsage := errors.AsType[usageError](err); err == nil || isUsage {
			return err
		}
		return runError{err}
	}
}

// Execute runs a command, and returns its exit status: 0 done, 1 failed, 2 bad usage.
func Execute(root *cobra.Command) int {
	root.Version, root.SilenceErrors, root.SilenceUsage = Version(), true, true
	cmd, err := root.ExecuteC()
	if err == nil {
		return 0
	}
	fmt.Fprintf(root.ErrOrStderr(), "%s: %v\n", root.Name(), err)
	if _, ran := errors.AsType[runError](err); ran {
		return 1
	}
	fmt.Fprintf(root.ErrOrStderr(), "See `%s --help`.\n", cmd.CommandPath())
	return 2
}

// Interruptible returns a context that ends at SIGINT or SIGTERM. A second
// signal then has its usual effect.
func Interruptible(parent context.Context) (context.Context, context.CancelFunc) {
	ctx, stop := signal.NotifyContext(parent, os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop)
	return ctx, stop
}

// TwiceInterruptible returns contexts that end at the first and the second signal.
func TwiceInterruptible(parent context.Context) (first, second context.Context, stop func()) {
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	second, endSecond := context.WithCancel(parent)
	first, endFirst := context.WithCancel(second)
	go func() {
		defer signal.Stop(signals)
		for _, end := range []func(){endFirst, endSecond} {
			select {
			case <-signals:
			case <-second.Done():
			}
			end()
		}
	}()
	return first, second, endSecond
}
