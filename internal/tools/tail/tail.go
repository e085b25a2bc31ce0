// Package tail prints events as JSON lines.
package tail

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/internal/broker/bus"
)

// Run prints events until ctx ends or, unless it is 0, count of them are printed.
func Run(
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
