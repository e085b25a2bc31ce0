package client

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/core"
)

const commitInterval = time.Second

// ConsumerOptions says which events a [Consumer] yields.
type ConsumerOptions struct {
	// Durable names a place that is kept on the bus. A consumer of that name
	// goes on from there. Only one may run at a time.
	Durable string
	// FromStart begins with the oldest stored event instead of the next new
	// one. A durable consumer heeds it only the first time.
	FromStart bool
	// Classes limits the events to some classes. Only the zero Set also takes
	// the rejections that have no class.
	Classes classes.Set
}

// GapError says that retention removed events before the consumer read them.
// The consumer goes on after them.
type GapError struct {
	Class    codec.Optional[int] // absent for the rejections that have no class
	From, To uint64              // the missed events' Seq, inclusive
}

func (e *GapError) Error() string {
	class := core.Invalid
	if e.Class.Set {
		class = core.Class(e.Class.Value)
	}
	return fmt.Sprintf("retention has passed this consumer by: events %d to %d of class %s are gone", e.From, e.To, class)
}

// ErrRewound means that the bus lost events that the consumer had already
// yielded, as a power cut can. The consumer goes on with what was stored since,
// whose Seq may repeat.
var ErrRewound = bus.ErrRewound

// Consumer yields events one at a time. Each class's come in the order of
// their Seq, each once, whatever the bus redelivers. It is not safe for
// concurrent use.
type Consumer struct {
	stream  *bus.Stream
	subject string
	classes classes.Set
	cursor  *cursor
	reader  *bus.Reader

	offset    bus.Offset // of the frame that holds events
	class     core.Class
	events    []codec.Event
	next      int    // index in events
	cell      string // the latest one, to share among events
	commitDue <-chan time.Time
}

// Consume starts a consumer, which must be closed. The context covers only the start.
func (c *Client) Consume(ctx context.Context, options ConsumerOptions) (*Consumer, error) {
	stream, err := c.bus.Stream(ctx, bus.Assignments)
	if err != nil {
		return nil, err
	}
	cursor, err := openCursor(ctx, c.bus, stream, options)
	if err != nil {
		return nil, err
	}
	consumer := &Consumer{stream: stream, subject: c.bus.AllEvents(), classes: options.Classes, cursor: cursor}
	consumer.read(ctx)
	return consumer, nil
}

func (c *Consumer) read(ctx context.Context) {
	c.reader = c.stream.Read(context.WithoutCancel(ctx), c.subject, c.cursor.Offset)
}

// Next waits for the next event. After a [*GapError], [ErrRewound] or the end
// of ctx it can be called again.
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
	e := c.events[c.next]
	c.next++
	if c.Buffered() == 0 {
		c.advanceCursor()
	}
	// Copies, so that a kept event does not keep its whole frame.
	if e.Cell != c.cell {
		c.cell = strings.Clone(e.Cell)
	}
	e.ID, e.Cell, e.Detail = strings.Clone(e.ID), c.cell, strings.Clone(e.Detail)
	return e, nil
}

// Buffered returns how many events Next can return without waiting or storing
// its place. When it is 0, flush whatever you hold back.
func (c *Consumer) Buffered() int { return len(c.events) - c.next }

// advanceCursor moves the cursor past the events that were yielded.
func (c *Consumer) advanceCursor() {
	if c.next > 0 {
		c.cursor.Seqs[c.class] = c.events[c.next-1].Seq
	}
	if c.Buffered() == 0 && c.offset.StreamSeq > 0 {
		c.cursor.Offset = c.offset
	}
}

func (c *Consumer) fetch(ctx context.Context) error {
	select {
	case m, ok := <-c.reader.C:
		if !ok {
			return c.readerError(ctx)
		}
		if c.cursor.durable() && c.commitDue == nil {
			c.commitDue = time.After(commitInterval)
		}
		return c.load(m)
	case <-c.commitDue:
		c.commitDue = nil
		err := c.Commit(ctx)
		if err != nil && !errors.Is(err, errShared) {
			c.commitDue, err = time.After(commitInterval), nil // the bus is away; that is no reason to stop
		}
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (c *Consumer) load(m bus.Message) (err error) {
	c.offset, c.events, c.next = m.Offset, c.events[:0], 0
	defer c.advanceCursor()
	class, ok := core.ClassOf(m.Subject)
	if !ok {
		return nil
	}
	commit, commitErr := m.Commit()
	if !c.classes.IsAll() && (class == core.Invalid || !c.classes.Contains(int(class))) {
		if commitErr == nil {
			c.cursor.Seqs[class] = commit.Seq
		}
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
	seen := c.cursor.Seqs[class]
	c.class = class
	switch {
	case seen == unknownSeq:
		c.cursor.Seqs[class] = before
	case before > seen:
		c.cursor.Seqs[class] = before
		return &GapError{class.Number(), seen + 1, before}
	default:
		c.events = c.events[min(seen-before, uint64(len(c.events))):]
	}
	return nil
}

func (c *Consumer) readerError(ctx context.Context) error {
	err := c.reader.Err()
	if errors.Is(err, context.Canceled) {
		return ErrClosed
	}
	if errors.Is(err, bus.ErrRewound) {
		if err := c.cursor.rewind(ctx, c.stream); err != nil {
			return err
		}
		c.offset, c.events, c.next = bus.Offset{}, nil, 0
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

// Close commits, and stops the consumer.
func (c *Consumer) Close(ctx context.Context) error {
	c.reader.Close()
	return c.Commit(ctx)
}
