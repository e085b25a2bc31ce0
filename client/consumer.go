package client

import (
	"context"
	"errors"
	"io"
	"iter"
	"maps"
	"slices"
	"time"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/cursor"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
)

// Consumer yields events, one at a time or in batches. Each class's come in the order of
// their Seq, each once, whatever the bus redelivers. It is not safe for concurrent use.
type Consumer struct {
	log     *store.Log
	bus     *bus.Bus
	options ConsumerOptions
	filter  *cursor.Filter
	layout  store.Layout
	reader  *bus.Reader

	cursor    *cursor.Cursor
	unheard   *cursor.Cursor  // the place that stands until the caller has heard why the cursor was moved
	durable   *cursor.Durable // nil unless the place is kept on the bus
	commitDue <-chan time.Time
	notBefore time.Time // Since, until the log has reached it

	// What is yet to be yielded, in this order:
	notices []notice
	frame   frame
	state   stateReader

	stopped error // why no more events come
}

// Consume starts a consumer, which must be closed. The context covers only the start.
func (c *Client) Consume(ctx context.Context, options ConsumerOptions) (*Consumer, error) {
	if err := options.validate(); err != nil {
		return nil, err
	}
	log, err := store.OpenLog(ctx, c.bus)
	if err != nil {
		return nil, err
	}
	consumer := &Consumer{log: log, bus: c.bus, options: options, filter: options.filter()}
	consumer.layout, _ = store.LayoutOf(log.Opened())
	if err := consumer.findPlace(ctx); err != nil {
		return nil, err
	}
	if err := consumer.Commit(ctx); err != nil { // which takes the name over
		return nil, err
	}
	consumer.read(ctx)
	return consumer, nil
}

// Next waits for the next event. After a [*GapError], [ErrRewound], [ErrNoState],
// [ErrUnreadable] or the end of ctx it can be called again.
//
// A durable consumer takes each call to mean that the events before it are dealt
// with, and stores its place about once a second. So after a crash it repeats
// the events since then, unless you call [Consumer.Commit] sooner.
func (c *Consumer) Next(ctx context.Context) (codec.Event, error) {
	for c.Buffered() == 0 {
		if err := c.fetch(ctx); err != nil {
			return codec.Event{}, err
		}
	}
	return c.take(), nil
}

// NextBatch is [Consumer.Next] for up to most events. Once it has the first, it waits for more for
// no longer than wait. So batches are small and prompt while it is quiet, and grow with the backlog.
//
// It returns either events or an error. An error that ends a batch comes from the next call.
func (c *Consumer) NextBatch(ctx context.Context, most int, wait time.Duration) ([]codec.Event, error) {
	if most < 1 {
		return nil, errors.New("a batch needs room for an event")
	}
	if err := c.commitIfDue(ctx); err != nil {
		return nil, err
	}
	first, err := c.Next(ctx)
	if err != nil {
		return nil, err
	}
	batch := []codec.Event{first}
	fill := func(more func() bool) {
		for len(batch) < most && (c.Buffered() > 0 || more()) {
			batch = slices.Grow(batch, min(c.Buffered(), most-len(batch)))
			for len(batch) < most && c.Buffered() > 0 {
				batch = append(batch, c.take())
			}
		}
	}
	waiting, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	fill(func() bool { return waiting.Err() == nil && c.fetchMore(waiting.Done()) })
	inHand := c.reader.Waiting()
	fill(func() bool {
		inHand--
		return inHand >= 0 && c.fetchMore(ctx.Done())
	})
	return batch, nil
}

// All yields what [Consumer.Next] returns. It ends after an error from which Next cannot go on,
// after that of ctx, and silently at [ConsumerOptions.Until].
func (c *Consumer) All(ctx context.Context) iter.Seq2[codec.Event, error] {
	return func(yield func(codec.Event, error) bool) {
		for {
			e, err := c.Next(ctx)
			if errors.Is(err, io.EOF) || !yield(e, err) || (err != nil && !isPassing(err)) {
				return
			}
		}
	}
}

func isPassing(err error) bool {
	return errors.Is(err, ErrGap) || errors.Is(err, ErrRewound) || errors.Is(err, ErrNoState) ||
		errors.Is(err, ErrUnreadable)
}

// Buffered returns how many events Next can return without waiting or storing its place.
func (c *Consumer) Buffered() int {
	if len(c.notices) > 0 {
		return 0
	}
	return len(c.frame.events) - c.frame.next
}

// Positions returns the place just after all that has been returned, for [ConsumerOptions.After]. Store it
// in one transaction with what you made of those events, and each takes effect exactly once.
// It is empty only until the live items of [ConsumerOptions.WithState] have all been returned.
func (c *Consumer) Positions() (positions []Position) {
	place := c.place()
	if place.Listing {
		return nil
	}
	place.Seqs[core.Invalid] += 0 // so there is one even before the first event
	for _, class := range slices.Sorted(maps.Keys(place.Seqs)) {
		p := Position{Class: class.Number(), Seq: place.Seqs[class]}
		if ms := place.Times[class]; ms > 0 {
			p.Time = time.UnixMilli(ms).UTC()
		}
		if p.Seq == cursor.UnknownSeq {
			p.Seq = 0
		}
		positions = append(positions, p)
	}
	return positions
}

// place returns a copy of the cursor, as it is to be stored.
func (c *Consumer) place() *cursor.Cursor {
	if c.unheard != nil {
		return c.unheard.Clone()
	}
	place, rest := c.cursor.Clone(), c.frame.events[c.frame.next:]
	place.Listing = c.state.pending() || (len(rest) > 0 && rest[0].Kind == codec.Live)
	return place
}

// Commit stores a durable consumer's place, just after the last event that
// was returned. For any other consumer it does nothing.
func (c *Consumer) Commit(ctx context.Context) error { return c.CommitLater()(ctx) }

// CommitLater returns a function that stores the place as it is now, for a caller that reads on while earlier
// events are still being dealt with. Use it with [ConsumerOptions.ManualCommit], and not beside another call.
func (c *Consumer) CommitLater() (commit func(context.Context) error) {
	if c.durable == nil {
		return func(context.Context) error { return nil }
	}
	place := c.place()
	return func(ctx context.Context) error { return c.durable.Save(ctx, place) }
}

// Close commits, and stops the consumer. Call it only if the last event that was
// returned has been dealt with; defer [Consumer.Stop] for the other case.
func (c *Consumer) Close(ctx context.Context) error {
	if errors.Is(c.stopped, ErrClosed) {
		return nil
	}
	c.reader.Close()
	return c.Commit(ctx)
}

// Stop stops the consumer without committing. A durable one then goes on from its
// last stored place, so an event whose handling failed comes again. After Stop,
// Close does nothing.
func (c *Consumer) Stop() {
	c.stopped = ErrClosed
	c.reader.Close()
}
