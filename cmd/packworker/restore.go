package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/fragpack/fragpack/cmd/internal/cli"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/backup"
	"github.com/fragpack/fragpack/internal/broker/bus"
)

func restoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore FILE",
		Short: "Create a deployment from a backup",
		Long: `Create a deployment in an empty namespace, from a backup or with - from standard input.
Start the workers afterwards. If it is interrupted, run it again.

Each class's seq jumps past any that it can have reached since, and consumers are told.
With --in-place and no file, it does that for streams that were put back from a copy.`,
		Example: "  packworker restore pack.tar.gz --nats-url nats://nats-1:4222 --replicas 3\n" +
			"  packworker restore pack.tar.gz --data-dir fragpack-data\n" +
			"  packworker restore --in-place --data-dir fragpack-data",
		Args: cobra.MaximumNArgs(1),
	}
	var options backup.Options
	flags := cmd.Flags()
	flags.BoolVar(&options.KeepSeq, "keep-seq", false,
		"continue each seq with no jump, for the move of a deployment that ended with the backup")
	inPlace := flags.Bool("in-place", false, "take the namespace's own streams, which were put back from a copy")
	storage := addStorageFlags(flags)
	remote := cli.AddRemote(cmd)
	dir := addDataDir(cmd, remote, true)
	cmd.RunE = cli.Run(func(cmd *cobra.Command, args []string) error {
		switch {
		case *inPlace == (len(args) > 0):
			return cli.Usage(errors.New("name a backup, or give --in-place, but not both"))
		case *inPlace && (options.KeepSeq || storage.isNamed()):
			return cli.Usage(errors.New("--in-place takes neither --keep-seq nor storage settings"))
		}
		if err := storage.worker.Validate(); err != nil {
			return cli.Usage(err)
		}
		dir.mayCreate = !*inPlace
		var file backup.Checked
		if !*inPlace { // before a data directory is made for it
			console := cli.NewConsole(cmd.ErrOrStderr())
			checked, done, err := openBackup(args[0], cmd.InOrStdin(), console.Progress)
			defer done()
			console.Clear()
			if err != nil {
				return err
			}
			file = checked
		}
		return remote.WithBus(cmd, func(b *bus.Bus) (err error) {
			options.Log, options.Progress = remote.Log, remote.Console.Progress
			options.Storage = func(w *config.Worker) {
				storage.apply(w)
				w.DiskRoom = dir.room
			}
			var outcome backup.Outcome
			if *inPlace {
				outcome, err = backup.RestoreInPlace(cmd.Context(), b, options)
			} else {
				outcome, err = backup.Restore(cmd.Context(), b, file, options)
			}
			if err == nil {
				printOutcome(remote.Console.Beside(cmd.OutOrStdout()), b.Namespace, outcome)
			}
			return err
		})
	})
	return cmd
}

// openBackup checks a file, or with the name - another input.
func openBackup(name string, in io.Reader, progress backup.Progress) (_ backup.Checked, done func(), err error) {
	if name != "-" {
		if in, err = os.Open(name); err != nil { // it is read until the process ends
			return backup.Checked{}, func() {}, err
		}
	}
	file, done, err := backup.Seekable(in)
	if err != nil {
		return backup.Checked{}, func() {}, err
	}
	checked, err := backup.Check(file, progress)
	return checked, done, err
}

func printOutcome(out io.Writer, namespace string, o backup.Outcome) {
	fmt.Fprintf(out, "restored %s to namespace %q, as of %s, with --replicas %d\n",
		contents(o.Summary), namespace, o.Time.Local().Format(time.RFC3339), o.Replicas)
	switch {
	case o.Jump > 0:
		fmt.Fprintf(out, "each class goes on after seq %d or more, and tells its consumers of the gap\n", o.Jump)
	case o.Served:
		fmt.Fprintln(out, "each class keeps its seq; a worker ran when the backup was made, "+
			"and whatever it decided afterwards has used the same ones")
	default:
		fmt.Fprintln(out, "each class keeps its seq; never start the old deployment again")
	}
}

// storageFlags replace settings of the backup. A worker's environment or file must not, so they are only flags.
type storageFlags struct {
	worker config.Worker
	flags  []*pflag.Flag
}

func addStorageFlags(flags *pflag.FlagSet) *storageFlags {
	s, all := &storageFlags{worker: config.DefaultWorker()}, pflag.NewFlagSet("", pflag.ContinueOnError)
	s.worker.AddFlags(all)
	for _, name := range []string{"replicas", "retention", "max-backlog"} {
		f := all.Lookup(name)
		f.Annotations, f.DefValue, f.Usage = nil, "0", f.Usage+" (default: as in the backup)"
		flags.AddFlag(f)
		s.flags = append(s.flags, f)
	}
	return s
}

func (s *storageFlags) isNamed() bool {
	return slices.ContainsFunc(s.flags, func(f *pflag.Flag) bool { return f.Changed })
}

func (s *storageFlags) apply(w *config.Worker) {
	target := pflag.NewFlagSet("", pflag.ContinueOnError)
	w.AddFlags(target)
	for _, f := range s.flags {
		if f.Changed {
			w.Named[f.Name] = target.Set(f.Name, f.Value.String()) == nil
		}
	}
}
