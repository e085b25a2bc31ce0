package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"time"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/cursor"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
)

// This file turns the stream's frames into a consumer's events, and moves its cursor as they are yielded.

const (
	commitInterval = time.Second
	// untilPatience is how long the reader must be quiet before the consumer asks whether it has had everything.
	untilPatience = 200 * time.Millisecond
	seekRest      = 500 * time.Millisecond
)

// frame is the events in hand, from the stream or from a page of live items.
type frame struct {
	class  core.Class
	events []codec.Event
	next   int // index in events
	time   time.Time

	offset bus.Offset // zero for live items
	last   uint64     // the seq that it ends at, whose event may have been filtered out
}

// notice is an error that has a place among the events. The cursor passes it only when it is returned.
type notice struct {
	err  error
	pass func()
}

func (c *Consumer) read(ctx context.Context) {
	c.reader = c.log.ReadSome(context.WithoutCancel(ctx), c.bus.AllEvents(), c.subjects(), c.cursor.Offset)
}

// take yields an event that is buffered.
func (c *Consumer) take() codec.Event {
	f := &c.frame
	e := f.events[f.next]
	f.next++
	c.cursor.Seqs[f.class] = e.Seq
	c.passFrameIfDone()
	core.Detach(&e)
	e.Time = f.time
	return e
}

func (c *Consumer) passFrameIfDone() {
	if f := &c.frame; f.next == len(f.events) && f.offset.StreamSeq > 0 {
		c.cursor.Offset = f.offset
		if f.last > 0 {
			c.cursor.Seqs[f.class] = f.last
		}
	}
}

// fetch returns the next notice, or waits for something to happen. All that came before has been dealt with.
func (c *Consumer) fetch(ctx context.Context) error {
	switch {
	case len(c.notices) > 0:
		next := c.notices[0]
		c.notices = c.notices[1:]
		if next.pass != nil {
			next.pass()
		}
		if len(c.notices) == 0 {
			c.unheard = nil
		}
		return next.err
	case c.stopped != nil:
		return c.stopped
	case c.state.pending():
		c.commitSoon()
		return c.fetchState(ctx)
	}
	var untilDue <-chan time.Time
	if !c.options.Until.IsZero() && c.reader.Waiting() == 0 {
		untilDue = time.After(max(c.options.Until.Sub(c.bus.Now()), 0) + untilPatience)
	}
	select {
	case <-c.reader.Ready():
		if err := c.loadNext(); err != nil {
			return c.readAgain(ctx, err)
		}
	case <-c.commitDue:
		return c.autoCommit(ctx)
	case <-untilDue:
		c.stopIfPastUntil(context.WithoutCancel(ctx))
	case <-ctx.Done():
		return ctx.Err()
	}
	return nil
}

// fetchMore is fetch for a batch that has begun, and so may neither fail nor commit. It reports whether to go on.
func (c *Consumer) fetchMore(giveUp <-chan struct{}) bool {
	switch {
	case len(c.notices) > 0, c.stopped != nil:
		return false
	case c.state.pending():
		return c.loadPage()
	}
	select {
	case <-c.reader.Ready():
		return c.loadNext() == nil // a reader that has stopped gives its error again
	case <-giveUp:
		return false
	}
}

func (c *Consumer) commitSoon() {
	if c.durable != nil && !c.options.ManualCommit && c.commitDue == nil {
		c.commitDue = time.After(commitInterval)
	}
}

func (c *Consumer) commitIfDue(ctx context.Context) error {
	select {
	case <-c.commitDue:
		return c.autoCommit(ctx)
	default:
		return nil
	}
}

func (c *Consumer) autoCommit(ctx context.Context) error {
	c.commitDue = nil
	err := c.Commit(ctx)
	if err != nil && !errors.Is(err, ErrTakenOver) {
		c.commitSoon() // the bus is away; that is no reason to stop
		return nil
	}
	return err
}

func (c *Consumer) stopIfPastUntil(ctx context.Context) {
	// After an error it looks again, and the reader reports a bus that stays away.
	if ends, err := c.log.Ends(ctx, c.reads); err == nil &&
		!ends.Info.TimeStamp.Before(c.options.Until) && ends.AreReached(c.cursor.Seqs) {
		c.stopped = io.EOF
	}
}

// loadNext makes the reader's next message the frame in hand, or returns why the reader has stopped.
func (c *Consumer) loadNext() error {
	m, err := c.reader.Take()
	if err != nil {
		return err
	}
	stored := time.UnixMilli(millis(m.Time)).UTC()
	if !c.options.Until.IsZero() && !stored.Before(c.options.Until) {
		c.stopped = io.EOF
		return nil
	}
	c.commitSoon()
	class, ok := core.ClassOf(m.Subject)
	commit, commitErr := store.CommitOf(m)
	m.Record = commit.Seq
	c.frame = frame{class: class, events: c.frame.events[:0], time: stored, offset: m.Offset}
	switch {
	case !ok || errors.Is(commitErr, core.ErrForeign):
		if c.options.OnForeign != nil {
			c.options.OnForeign(m.Subject, m.StreamSeq)
		}
	case c.reads(class):
		c.decode(m, commit.Seq)
	}
	if len(c.notices) == 0 {
		c.passFrameIfDone()
	}
	return nil
}

// decode gives the frame in hand the events that are new and wanted.
func (c *Consumer) decode(m bus.Message, last uint64) {
	f := &c.frame
	events, err := codec.DecodeEvents(f.events, m.Data)
	if err != nil {
		err = fmt.Errorf("message %d on %s: %w", m.StreamSeq, m.Subject, err)
		c.notices = append(c.notices, notice{err, c.passFrameIfDone})
		return
	}
	before, seen := last, c.cursor.Seqs[f.class] // a frame with no events only keeps the class's place
	if len(events) > 0 {
		before, last = events[0].Seq-1, events[len(events)-1].Seq
	}
	err = c.checkFollows(m, before)
	if err != nil || seen == cursor.UnknownSeq {
		seen = before
	}
	if last < seen {
		return
	}
	f.events, f.last = events[min(seen-before, uint64(len(events))):], last
	if f.time.Before(c.notBefore) {
		f.events = f.events[:0]
	} else {
		c.notBefore = time.Time{}
	}
	if len(c.filter.Cells)+len(c.filter.IDs) > 0 {
		f.events = slices.DeleteFunc(f.events, func(e codec.Event) bool { return c.filter.Drops(&e) })
	}
	enter := func() { c.cursor.Seqs[f.class], c.cursor.Times[f.class] = seen, f.time.UnixMilli() }
	if err == nil {
		enter()
		return
	}
	c.notices = append(c.notices, notice{err, func() {
		enter()
		c.passFrameIfDone()
	}})
}

// checkFollows returns what has come between the class's last event and a frame that follows the seq before.
func (c *Consumer) checkFollows(m bus.Message, before uint64) error {
	class := c.frame.class
	seen, seenAt, loss := c.cursor.Seqs[class], c.cursor.Times[class], m.Header.Get(store.LossHeader)
	switch {
	case loss != "" && (seen == cursor.UnknownSeq || before > seen):
		known, _ := strconv.ParseUint(loss, 10, 64)
		return &GapError{class.Number(), min(seen, known) + 1, before, true}
	case seen == cursor.UnknownSeq:
		return nil
	case before > seen:
		return &GapError{class.Number(), seen + 1, before, false}
	case before < seen && 0 < seenAt && seenAt < millis(m.Time):
		return fmt.Errorf("class %s, after event %d: %w", class, before, ErrRewound)
	}
	return nil
}

// readAgain replaces a reader that has stopped, if that can help.
func (c *Consumer) readAgain(ctx context.Context, err error) error {
	switch {
	case errors.Is(err, context.Canceled):
		return ErrClosed
	case errors.Is(err, bus.ErrRewound):
		// Each request has a timeout. Under a caller's short deadlines, the whole search might never end.
		if err := c.seek(context.WithoutCancel(ctx), cursor.UnknownSeq); err != nil {
			select { // the caller will try again at once
			case <-time.After(seekRest):
			case <-ctx.Done():
			}
			return bus.Unreadable(err)
		}
		c.read(ctx)
		return nil // fetch returns the notice of it next
	case errors.Is(err, bus.ErrUnreadable):
		c.read(ctx)
	}
	return err
}
