package client

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/owner"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
)

const commitInterval = time.Second

// ConsumerOptions says which events a [Consumer] yields.
type ConsumerOptions struct {
	// Durable names a place that is kept on the bus. A consumer of that name
	// goes on from there. Only one may run at a time.
	Durable string
	// FromStart begins with the oldest stored event instead of the next new
	// one. A durable consumer uses it only the first time.
	FromStart bool
	// Classes limits the events to some classes. Only the zero Set also takes
	// the rejections that have no class. The other classes are not downloaded, nor
	// by cell those that hold none of Cells, unless the server is older than 2.14.7.
	Classes classes.Set
	// Cells, if there are any, limits the events to up to 100 cells.
	Cells []string
	// WithState first yields each live item, as an event of kind [codec.Live]. The
	// events of each class then follow from exactly the Seq of its items. It goes
	// with neither Durable nor FromStart.
	WithState bool
	// OnForeign, if set, hears of each message among the events that no worker wrote.
	// Such a message is passed over.
	OnForeign func(subject string, streamSeq uint64)
}

func (o ConsumerOptions) validate() error {
	switch {
	case o.WithState && (o.Durable != "" || o.FromStart):
		return errors.New("a consumer with the state starts from the present, so it is neither durable nor from the start")
	case len(o.Cells) > owner.MaxCells:
		return fmt.Errorf("a consumer may name %d cells, not %d", owner.MaxCells, len(o.Cells))
	}
	return nil
}

// Consumer yields events one at a time. Each class's come in the order of
// their Seq, each once, whatever the bus redelivers. It is not safe for
// concurrent use.
type Consumer struct {
	stream   *store.Log
	bus      *bus.Bus
	state    stateReader
	options  ConsumerOptions
	subjects []string // nil for all
	cursor   *cursor
	reader   *bus.Reader

	offset    bus.Offset // of the frame that holds events
	class     core.Class
	events    []codec.Event
	next      int    // index in events
	lastSeq   uint64 // of the frame, whose last events may not be among events
	commitDue <-chan time.Time
	abandoned bool // by Stop
}

// Consume starts a consumer, which must be closed. The context covers only the start.
func (c *Client) Consume(ctx context.Context, options ConsumerOptions) (*Consumer, error) {
	if err := options.validate(); err != nil {
		return nil, err
	}
	stream, err := store.OpenLog(ctx, c.bus)
	if err != nil {
		return nil, err
	}
	cursor, err := openCursor(ctx, c.bus, stream, options)
	if err != nil {
		return nil, err
	}
	options.Cells = slices.Clone(options.Cells)
	consumer := &Consumer{stream: stream, bus: c.bus, options: options, cursor: cursor}
	if options.WithState {
		consumer.state.classes = cursor.occupied
	}
	consumer.chooseSubjects()
	consumer.read(ctx)
	return consumer, nil
}

func (c *Consumer) read(ctx context.Context) {
	c.reader = c.stream.ReadSome(context.WithoutCancel(ctx), c.bus.AllEvents(), c.subjects, c.cursor.Offset)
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

// take yields an event that is buffered.
func (c *Consumer) take() codec.Event {
	e := c.events[c.next]
	c.next++
	if c.Buffered() == 0 {
		c.advanceCursor()
	}
	core.Detach(&e)
	return e
}

// Buffered returns how many events Next can return without waiting or storing
// its place. When it is 0, flush whatever you hold back.
func (c *Consumer) Buffered() int { return len(c.events) - c.next }

// advanceCursor moves the cursor past the events that were yielded.
func (c *Consumer) advanceCursor() {
	if c.Buffered() == 0 && c.lastSeq > 0 {
		c.cursor.Seqs[c.class] = c.lastSeq
	} else if c.next > 0 {
		c.cursor.Seqs[c.class] = c.events[c.next-1].Seq
	}
	if c.Buffered() == 0 && c.offset.StreamSeq > 0 {
		c.cursor.Offset = c.offset
	}
}

func (c *Consumer) fetch(ctx context.Context) error {
	if c.state.pending() && !c.abandoned {
		return c.fetchState(ctx)
	}
	select {
	case <-c.reader.Ready():
		m, err := c.reader.Take()
		if err != nil {
			return c.readerError(ctx, err)
		}
		if c.cursor.durable() && c.commitDue == nil {
			c.commitDue = time.After(commitInterval)
		}
		return c.load(m)
	case <-c.commitDue:
		c.commitDue = nil
		err := c.Commit(ctx)
		if err != nil && !errors.Is(err, ErrTakenOver) {
			c.commitDue, err = time.After(commitInterval), nil // the bus is away; that is no reason to stop
		}
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (c *Consumer) load(m bus.Message) (err error) {
	c.offset, c.events, c.next, c.lastSeq = m.Offset, c.events[:0], 0, 0
	defer c.advanceCursor()
	class, ok := core.ClassOf(m.Subject)
	commit, commitErr := store.CommitOf(m)
	c.offset.Record = commit.Seq
	if !ok || errors.Is(commitErr, core.ErrForeign) {
		if c.options.OnForeign != nil {
			c.options.OnForeign(m.Subject, m.StreamSeq)
		}
		return nil
	}
	if !c.options.takes(class) {
		return nil
	}
	c.events, err = codec.DecodeEvents(c.events, m.Data)
	if err != nil {
		return fmt.Errorf("message %d on %s: %w", m.StreamSeq, m.Subject, err)
	}
	before := commit.Seq // a frame with no events only keeps the class's place
	if len(c.events) > 0 {
		before = c.events[0].Seq - 1
	}
	seen, lost := c.cursor.Seqs[class], m.Header.Get(store.LossHeader) != ""
	c.class = class
	switch {
	case lost && (seen == unknownSeq || before > seen):
		c.cursor.Seqs[class] = before
		known, _ := strconv.ParseUint(m.Header.Get(store.LossHeader), 10, 64)
		err = &GapError{class.Number(), min(seen, known) + 1, before, true}
	case before > c.cursor.most(class):
		err = &GapError{class.Number(), c.cursor.most(class) + 1, before, false}
		c.cursor.Seqs[class] = before
	case seen == unknownSeq:
		c.cursor.Seqs[class] = before
	default:
		c.events = c.events[min(seen-before, uint64(len(c.events))):]
	}
	if len(c.events) > 0 {
		c.lastSeq = c.events[len(c.events)-1].Seq
	}
	if cells := c.options.Cells; len(cells) > 0 {
		c.events = slices.DeleteFunc(c.events, func(e codec.Event) bool { return !slices.Contains(cells, e.Cell) })
	}
	return err
}

func (c *Consumer) readerError(ctx context.Context, err error) error {
	if errors.Is(err, context.Canceled) {
		return ErrClosed
	}
	if errors.Is(err, bus.ErrRewound) {
		if err := c.cursor.rewind(ctx, c.stream); err != nil {
			return err
		}
		c.offset, c.events, c.next, c.lastSeq = bus.Offset{}, nil, 0, 0
	}
	if errors.Is(err, bus.ErrRewound) || errors.Is(err, bus.ErrUnreadable) {
		c.read(ctx)
	}
	return err
}

// Commit stores a durable consumer's place, just after the last event that
// Next returned. For any other consumer it does nothing.
func (c *Consumer) Commit(ctx context.Context) error {
	c.advanceCursor()
	return c.cursor.save(ctx)
}

// Close commits, and stops the consumer. Call it only if the last event that Next
// returned has been dealt with; defer [Consumer.Stop] for the other case.
func (c *Consumer) Close(ctx context.Context) error {
	if c.abandoned {
		return nil
	}
	c.reader.Close()
	return c.Commit(ctx)
}

// Stop stops the consumer without committing. A durable one then goes on from its
// last stored place, so an event whose handling failed comes again. After Stop,
// Close does nothing.
func (c *Consumer) Stop() {
	c.abandoned = true
	c.reader.Close()
}
