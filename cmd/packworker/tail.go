package main

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/cmd/internal/cli"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/inspect/tail"
)

func tailCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "tail",
		Short: "Print events as JSON lines",
		Long: `Print events as JSON lines.

It goes on from its place, if --after or --durable gives it one. Otherwise it begins with
the next new event, or where --from-start, --since or --with-state says.`,
		Example: "  packworker tail --with-state --cell north\n" +
			"  packworker tail --id u7 --since 10:00 --until 10:05\n" +
			"  packworker tail --after events.jsonl >> events.jsonl\n" +
			"  packworker tail --count 100000 | packworker compare -",
		Args: cobra.NoArgs,
	}
	var options client.ConsumerOptions
	flags := cmd.Flags()
	flags.BoolVar(&options.FromStart, "from-start", false, "begin with the oldest stored event")
	flags.Var((*cli.Moment)(&options.Since), "since",
		"begin at this time, such as 10:05, '2026-03-01 10:05', or 15m for that long ago")
	flags.BoolVar(&options.WithState, "with-state", false,
		`first print each live item, with the kind "live", and go on from exactly there`)
	after := flags.String("after", "", "go on after each class's last event in this `file` of JSON lines, "+
		"or - for standard input")
	flags.StringVar(&options.Durable, "durable", "", "keep the place under this `name`, and go on from there next time")
	flags.TextVar(&options.Classes, "classes", classes.Set{}, "only this `set` of classes, such as ..-51,3,7..9,12..")
	flags.StringArrayVar(&options.Cells, "cell", nil, "only this `cell`; it may be given several times")
	flags.StringArrayVar(&options.IDs, "id", nil, "only this `id`; it may be given several times")
	flags.Var((*cli.Moment)(&options.Until), "until", "stop just before this time, which may be now")
	count := flags.Uint64("count", 0, "stop after this many events (default: never)")
	remote := cli.AddRemote(cmd)
	cmd.RunE = cli.Run(func(cmd *cobra.Command, _ []string) (err error) {
		if err := checkTail(options, flags.Changed("after")); err != nil {
			return cli.Usage(err)
		}
		var isListing bool
		if flags.Changed("after") {
			if options.After, isListing, err = readPositions(*after, cmd.InOrStdin()); err != nil {
				return err
			}
			if len(options.After) == 0 && !options.WithState && options.Since.IsZero() {
				options.After = []client.Position{{}} // so that each class starts at its first event, or with a gap
			}
		}
		return remote.WithBus(cmd, func(b *bus.Bus) error {
			c, err := client.NewWithDomain(b.Conn, b.Namespace, b.Domain)
			if err != nil {
				return err
			}
			defer c.Close()
			ctx, stop := cli.Interruptible(cmd.Context())
			defer stop()
			if isListing && options.WithState {
				options.After = nil
				remote.Log.Warn("the lines end with live items, which may not be all; " +
					"they are printed again, so forget those that you have")
			} else if isListing {
				remote.Log.Warn("the lines end with live items, which may not be all; to list them again, add --with-state")
			}
			defer b.LeaveWhenCutOff(remote.Log, nil, bus.Assignments)()
			warnIfTrimmed(ctx, b, options.Since, remote.Log)
			return tail.Print(ctx, c, options, *count, cmd.OutOrStdout(), remote.Log)
		})
	})
	return cmd
}

func checkTail(o client.ConsumerOptions, hasAfter bool) error {
	switch hasSince := !o.Since.IsZero(); {
	case o.FromStart && o.WithState, hasSince && (o.FromStart || o.WithState):
		return errors.New("--from-start, --since and --with-state each say where to begin; give only one")
	case hasAfter && o.Durable != "":
		return errors.New("--after and --durable each give the place to go on from; give only one")
	case o.Since.After(time.Now()):
		return errors.New("--since is in the future; for an earlier day, give its date too")
	case hasSince && !o.Until.IsZero() && !o.Since.Before(o.Until):
		return errors.New("--until must be later than --since")
	case !o.Until.IsZero() && o.Until.Before(time.Now()) && !hasSince && !o.FromStart && !o.WithState &&
		!hasAfter && o.Durable == "":
		return errors.New("--until has passed, so say where to begin, with --since or --from-start")
	}
	return nil
}

func readPositions(name string, stdin io.Reader) (_ []client.Position, isListing bool, _ error) {
	if name == "-" {
		return tail.ReadPositions(stdin, "standard input")
	}
	file, err := os.Open(name)
	if err != nil {
		return nil, false, err
	}
	defer file.Close()
	positions, isListing, err := tail.ReadPositions(file, name)
	if err == nil {
		err = tail.EndLastLine(file, os.Stdout)
	}
	return positions, isListing, err
}

func warnIfTrimmed(ctx context.Context, b *bus.Bus, since time.Time, log *slog.Logger) {
	if since.IsZero() {
		return
	}
	if events, err := b.Stream(ctx, bus.Assignments); err == nil { // the consumer reports any error
		if state := events.Opened().State; state.FirstSeq > 1 && since.Before(state.FirstTime) {
			log.Warn("retention has removed the events from before " + state.FirstTime.Local().Format(time.RFC3339))
		}
	}
}
