package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/fragpack/fragpack/cmd/internal/cli"
	"github.com/fragpack/fragpack/internal/backup"
	"github.com/fragpack/fragpack/internal/broker/store"
)

func backupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "backup FILE",
		Short: "Save a deployment's rules and live items to a file",
		Long: `Save a deployment to a file, or with - to standard output. It may be running.
In a directory, the file is named after the namespace and the time.

The file holds the rules, each class's whole state, and the places of the durable consumers.
It holds neither the retained events nor the requests that are still unanswered.`,
		Example: "  packworker backup pack.tar.gz\n  packworker backup --keep-last 14 /var/backups/fragpack\n" +
			"  packworker backup --data-dir fragpack-data pack.tar.gz",
		Args: cobra.ExactArgs(1),
	}
	keep := cmd.Flags().Uint("keep-last", 0, "in a directory, then delete all but this many of the namespace's backups")
	remote := cli.AddRemote(cmd)
	addDataDir(cmd, remote, false)
	cmd.RunE = cli.Run(func(cmd *cobra.Command, args []string) error {
		if args[0] == "-" && term.IsTerminal(int(os.Stdout.Fd())) {
			return cli.Usage(errors.New("a backup is not for a terminal; name a file, or redirect the output"))
		}
		info, err := os.Stat(args[0])
		isDir := err == nil && info.IsDir() && args[0] != "-"
		if *keep > 0 && !isDir {
			return cli.Usage(fmt.Errorf("--keep-last needs a directory, and %s is none", args[0]))
		}
		ctx, stop := cli.Interruptible(cmd.Context())
		defer stop()
		return remote.WithStore(cmd, func(s *store.Store) (err error) {
			var saved backup.Summary
			save := func(out io.Writer) (err error) {
				saved, err = backup.Save(ctx, s, out, remote.Console.Progress)
				return err
			}
			name := args[0]
			if isDir {
				name = filepath.Join(name, backup.DatedName(s.Namespace, time.Now()))
			}
			if name == "-" {
				name, err = "standard output", backup.WriteStream(cmd.OutOrStdout(), save)
			} else {
				err = backup.WriteFile(name, save)
			}
			if err != nil {
				return err
			}
			remote.Console.Notice(fmt.Sprintf("saved %s of namespace %q to %s", contents(saved), saved.Namespace, name))
			if saved.Unanswered && !saved.Busy {
				remote.Console.Notice("some requests are still unanswered, and are not in the backup")
			}
			if *keep == 0 {
				return nil
			}
			return backup.Prune(name, s.Namespace, int(*keep))
		})
	})
	return cmd
}

func contents(s backup.Summary) string {
	return humanize.Comma(int64(s.Items)) + " live items"
}
