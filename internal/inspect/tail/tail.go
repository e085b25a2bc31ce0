// Package tail prints a consumer's events as JSON lines, for people and for loaders.
package tail

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"time"

	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/internal/broker/bus"
)

const (
	batchEvents = 1000
	// storeInterval is how often a durable place is looked at, also while no event comes.
	storeInterval = 500 * time.Millisecond
)

// Print prints events until ctx ends, they end or, unless it is 0, count of them are printed.
func Print(
	ctx context.Context, c *client.Client, options client.ConsumerOptions,
	count uint64, out io.Writer, log *slog.Logger,
) error {
	options.ManualCommit = true
	options.OnForeign = func(subject string, streamSeq uint64) {
		log.Warn("skipping a message that no worker wrote", "subject", subject, "stream_seq", streamSeq)
	}
	events, err := c.Consume(ctx, options)
	if err != nil {
		return err
	}
	defer events.Stop() // without storing the place, so that what was not printed comes again
	log.Debug("following the events")
	p := printer{events: events, output: newOutput(out), left: count, log: log}
	if count == 0 {
		p.left = math.MaxUint64
	}
	for p.left > 0 && ctx.Err() == nil {
		if err := p.print(ctx, options.Durable != ""); err != nil {
			return err
		}
	}
	if options.Durable == "" {
		return nil
	}
	if !p.output.awaitTaken() {
		log.Warn("the reader has not taken every line, so the last ones will be printed again next time")
		return nil
	}
	return events.Close(context.WithoutCancel(ctx))
}

type printer struct {
	events *client.Consumer
	output *output
	lines  []byte
	left   uint64
	log    *slog.Logger

	hasPlace  bool
	looked    time.Time
	storeSoon func(context.Context) error // a place that is safe, and not yet stored
}

// print prints one batch.
func (p *printer) print(ctx context.Context, isDurable bool) error {
	waiting := ctx
	if isDurable {
		if err := p.storePlace(ctx); err != nil {
			return err
		}
	}
	p.hasPlace = isDurable && (p.hasPlace || len(p.events.Positions()) > 0)
	if p.hasPlace { // before then, a deadline would cut the reading of live items short
		var cancel context.CancelFunc
		waiting, cancel = context.WithTimeout(ctx, storeInterval)
		defer cancel()
	}
	batch, err := p.events.NextBatch(waiting, int(min(p.left, batchEvents)), 0)
	p.lines = p.lines[:0]
	for i := range batch {
		p.lines = append(batch[i].AppendJSON(p.lines), '\n')
	}
	p.left -= uint64(len(batch))
	switch {
	case err == nil:
		if _, err := p.output.Write(p.lines); err != nil { // in one write, so that a kill leaves whole lines
			return fmt.Errorf("print events: %w", err)
		}
	case errors.Is(err, io.EOF):
		p.left = 0
	case errors.Is(err, client.ErrNoState):
		p.log.Warn("still waiting for a class", "error", err)
	case bus.MayPass(err):
		p.log.Warn("still waiting for the events", "error", err)
	case errors.Is(err, client.ErrGap), errors.Is(err, client.ErrRewound):
		p.log.Warn("events were missed", "error", err)
	case waiting.Err() == nil:
		return err
	}
	return nil
}

// storePlace stores the latest place up to which the output's reader can be trusted to have dealt with the events.
func (p *printer) storePlace(ctx context.Context) error {
	if time.Since(p.looked) < storeInterval {
		return nil
	}
	p.looked = time.Now()
	safe, err := p.output.mark(p.events.CommitLater(), p.looked)
	if safe != nil {
		p.storeSoon = safe
	}
	if err != nil || p.storeSoon == nil {
		return err
	}
	switch err := p.storeSoon(ctx); {
	case errors.Is(err, client.ErrTakenOver):
		return err
	case err == nil: // otherwise the bus is away, which is no reason to stop
		p.storeSoon = nil
	}
	return nil
}
