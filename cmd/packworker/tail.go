package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"

	"github.com/nats-io/nats.go"
	"github.com/spf13/cobra"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/cmd/internal/cli"
	"github.com/fragpack/fragpack/internal/broker/bus"
)

func tailCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "tail",
		Short: "Print events as JSON lines",
		Example: "  packworker tail --from-start --classes=-60..-50\n" +
			"  packworker tail --with-state --cell north\n" +
			"  packworker tail --count 100000 | packworker compare -",
		Args: cobra.NoArgs,
	}
	var options client.ConsumerOptions
	flags := cmd.Flags()
	flags.BoolVar(&options.FromStart, "from-start", false, "begin with the oldest stored event, not the next new one")
	flags.TextVar(&options.Classes, "classes", classes.Set{}, "only this `set` of classes, such as ..-51,3,7..9,12..")
	flags.StringVar(&options.Durable, "durable", "", "keep the place under this `name`, and go on from there next time")
	flags.StringArrayVar(&options.Cells, "cell", nil, "only this `cell`; it may be given several times")
	flags.BoolVar(&options.WithState, "with-state", false,
		`first print each live item, with the kind "live", and go on from exactly there`)
	count := flags.Uint64("count", 0, "stop after this many events (default: never)")
	remote := cli.AddRemote(cmd)
	cmd.RunE = cli.Run(func(cmd *cobra.Command, _ []string) error {
		if options.WithState && (options.FromStart || options.Durable != "") {
			return cli.Usage(errors.New("--with-state starts from the present, so it takes no --from-start or --durable"))
		}
		return remote.WithBus(cmd, func(b *bus.Bus) error {
			c, err := client.NewWithDomain(b.Conn, b.Namespace, b.Domain)
			if err != nil {
				return err
			}
			defer c.Close()
			options.OnForeign = func(subject string, streamSeq uint64) {
				remote.Log.Warn("skipping a message that no worker wrote", "subject", subject, "stream_seq", streamSeq)
			}
			ctx, stop := cli.Interruptible(cmd.Context())
			defer stop()
			return printEvents(ctx, c, options, *count, cmd.OutOrStdout(), remote.Log)
		})
	})
	return cmd
}

// printEvents prints events until ctx ends or, unless it is 0, count of them are printed.
func printEvents(
	ctx context.Context, c *client.Client, options client.ConsumerOptions,
	count uint64, out io.Writer, log *slog.Logger,
) error {
	events, err := c.Consume(ctx, options)
	if err != nil {
		return err
	}
	defer events.Stop() // without storing the place, so that what was not printed comes again
	log.Debug("following the events")
	w := bufio.NewWriterSize(out, 64<<10)
	var failure error
	for printed := uint64(0); failure == nil && ctx.Err() == nil && (count == 0 || printed < count); {
		e, err := events.Next(ctx)
		switch {
		case err == nil:
			printed++
			// A durable consumer stores its place only when it has nothing buffered.
			_, failure = w.Write(append(e.AppendJSON(w.AvailableBuffer()), '\n'))
			if events.Buffered() == 0 {
				failure = w.Flush()
			}
		case errors.Is(err, client.ErrNoState):
			log.Warn("still waiting for a class", "error", err)
		case errors.Is(err, client.ErrUnreadable) && !errors.Is(err, bus.ErrMissing) &&
			!errors.Is(err, nats.ErrPermissionViolation):
			log.Warn("still waiting for the events", "error", err)
		case errors.Is(err, client.ErrGap), errors.Is(err, client.ErrRewound):
			log.Warn("events were missed", "error", err)
		case ctx.Err() == nil:
			failure = err
		}
	}
	if err := w.Flush(); err != nil {
		return fmt.Errorf("print events: %w", err)
	}
	return errors.Join(failure, events.Close(context.WithoutCancel(ctx)))
}
