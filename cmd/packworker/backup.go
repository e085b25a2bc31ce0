package main

import (
	"errors"
	"fmt"
	"io"
	"os"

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

The file holds the rules, each class's whole state, and the places of the durable consumers.
It holds neither the retained events nor the requests that are still unanswered.`,
		Example: "  packworker backup pack.tar.gz\n  packworker backup --data-dir fragpack-data pack.tar.gz",
		Args:    cobra.ExactArgs(1),
	}
	remote := cli.AddRemote(cmd)
	addDataDir(cmd, remote, false)
	cmd.RunE = cli.Run(func(cmd *cobra.Command, args []string) error {
		if args[0] == "-" && term.IsTerminal(int(os.Stdout.Fd())) {
			return cli.Usage(errors.New("a backup is not for a terminal; name a file, or redirect the output"))
		}
		ctx, stop := cli.Interruptible(cmd.Context())
		defer stop()
		return remote.WithStore(cmd, func(s *store.Store) (err error) {
			var saved backup.Summary
			save := func(out io.Writer) (err error) {
				saved, err = backup.Save(ctx, s, out, remote.Console.Progress)
				return err
			}
			if args[0] == "-" {
				err = backup.WriteStream(cmd.OutOrStdout(), save)
			} else {
				err = backup.WriteFile(args[0], save)
			}
			if err != nil {
				return err
			}
			remote.Console.Notice(fmt.Sprintf("saved %s of namespace %q", contents(saved), saved.Namespace))
			if saved.Unanswered && !saved.Busy {
				remote.Console.Notice("some requests are still unanswered, and are not in the backup")
			}
			return nil
		})
	})
	return cmd
}

func contents(s backup.Summary) string {
	return fmt.Sprintf("%s live items in %s classes", humanize.Comma(int64(s.Items)), humanize.Comma(int64(s.Classes)))
}
