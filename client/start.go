package client

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/cursor"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
)

// This file finds where in the stream a consumer starts to read.

// maxFilters is the most subjects that a consumer names. The server's work grows with their square.
const maxFilters = 512

func (c *Consumer) reads(class core.Class) bool { return c.filter.Reads(c.layout, class) }

// subjects returns the only ones that can hold the consumer's events, if they are known and few.
func (c *Consumer) subjects() (some []string) {
	layout, known := store.LayoutOf(c.log.Opened())
	if !known {
		return nil
	}
	all := layout.Classes()
	for _, class := range all {
		if c.reads(class) {
			some = append(some, c.bus.EventSubject(class))
		}
	}
	switch {
	case len(some) == len(all), len(some) > maxFilters:
		return nil
	case len(some) == 0:
		return []string{c.bus.Subject("assignments", "none")} // which no worker writes
	}
	return some
}

// findPlace gives the consumer its cursor.
func (c *Consumer) findPlace(ctx context.Context) (err error) {
	var stored *cursor.Cursor
	if c.options.Durable != "" {
		c.durable, stored, err = cursor.Open(ctx, c.bus, c.options.Durable)
		if err != nil {
			return err
		}
	}
	c.cursor = cursor.New()
	switch {
	case stored != nil && stored.Listing:
		err = c.listAgain(ctx)
	case stored != nil:
		c.cursor = stored.Clone()
		err = c.resume(ctx)
	case len(c.options.After) > 0:
		for _, p := range c.options.After {
			class := core.ClassNumbered(p.Class)
			c.cursor.Seqs[class], c.cursor.Times[class] = p.Seq, max(p.Time.UnixMilli(), 0)
		}
		stored = c.cursor.Clone()
		err = c.seek(ctx, cursor.UnknownSeq)
	case c.options.FromStart && c.durable == nil:
		err = c.beginAnywhere(ctx)
	default:
		err = c.begin(ctx)
	}
	c.cursor.Filter = c.filter
	if len(c.notices) > 0 {
		c.unheard = stored
	}
	return err
}

// beginAnywhere takes each class from whatever is its oldest event when the reader gets there.
func (c *Consumer) beginAnywhere(ctx context.Context) error {
	info, err := c.log.Info(ctx, c.bus.AllEvents())
	if err != nil {
		return err
	}
	for _, class := range store.ClassesIn(info) {
		c.cursor.Seqs[class] = cursor.UnknownSeq
	}
	return nil
}

// begin notes where each class stands, so that a later gap shows. A durable consumer notes
// those that it does not read too, since a later run may.
func (c *Consumer) begin(ctx context.Context) error {
	ends, err := c.log.Ends(ctx, func(class core.Class) bool { return c.durable != nil || c.reads(class) })
	if err != nil {
		return err
	}
	classes := slices.Sorted(maps.Keys(ends.Lasts))
	if c.options.FromStart || !c.options.Since.IsZero() {
		first, err := ends.Since(ctx, c.options.Since)
		if err != nil {
			return err
		}
		c.cursor.Offset, c.notBefore = bus.Offset{StreamSeq: max(first, 1) - 1}, c.options.Since
		return c.startAtOffset(ctx, ends, classes)
	}
	c.state.began = ends.Info.TimeStamp.Truncate(time.Millisecond).UTC()
	var newest bus.Offset
	for _, class := range classes {
		last := ends.Lasts[class]
		c.cursor.Seqs[class] = last.Seq
		if c.reads(class) {
			c.cursor.Times[class] = millis(last.Time)
		}
		if c.options.WithState && c.reads(class) && last.Items > 0 {
			c.state.classes = append(c.state.classes, occupied{class, last.Items})
		}
		if last.StreamSeq > newest.StreamSeq {
			newest = bus.Offset{
				StreamSeq: last.StreamSeq, Time: last.Time, Subject: c.bus.EventSubject(class), Record: last.Seq,
			}
		}
	}
	// A frame says more than the stream's state does. One that has come since will soon take its place.
	c.cursor.Offset = bus.End(ends.Info)
	if 0 < newest.StreamSeq && newest.StreamSeq <= c.cursor.Offset.StreamSeq {
		c.cursor.Offset = newest
	}
	return nil
}

func millis(unixNano int64) int64 { return unixNano / int64(time.Millisecond) }

// startAtOffset has some classes go on with their first frames after the cursor's offset.
func (c *Consumer) startAtOffset(ctx context.Context, ends store.Ends, classes []core.Class) error {
	seqs, err := ends.SeqsBefore(ctx, classes, c.cursor.Offset.StreamSeq+1)
	for i, class := range classes {
		c.cursor.Seqs[class] = seqs[i]
		delete(c.cursor.Times, class)
	}
	return err
}

// listAgain restarts a durable consumer that had yielded only some of the live items. Those may have left since.
func (c *Consumer) listAgain(ctx context.Context) error {
	c.options.WithState, c.options.FromStart, c.options.Since = true, false, time.Time{}
	err := c.begin(ctx)
	for _, class := range slices.Sorted(maps.Keys(c.cursor.Seqs)) {
		if class != core.Invalid {
			c.notePassedOver(class, "its live items come again, since the last run did not take them all")
		}
	}
	return err
}

func (c *Consumer) notePassedOver(class core.Class, why string) {
	if seq := c.cursor.Seqs[class]; seq > 0 && c.reads(class) {
		c.notices = append(c.notices, notice{err: passedOver{&GapError{Class: class.Number(), From: 1, To: seq}, why}})
	}
}

// resume goes on from a stored cursor. If that had another filter, its offset may be past events that are wanted now.
func (c *Consumer) resume(ctx context.Context) error {
	earlier := c.cursor.Filter
	if earlier != nil && earlier.Equal(c.filter) {
		return nil
	}
	ends, err := c.log.Ends(ctx, c.reads)
	if err != nil {
		return err
	}
	var atOffset []core.Class
	for _, class := range slices.Sorted(maps.Keys(ends.Lasts)) {
		_, wasRewound := c.cursor.Before[class]
		unknown := c.cursor.Seqs[class] == cursor.UnknownSeq
		wasRead, forNewCells := !unknown, len(c.filter.Cells) > 0
		if earlier != nil {
			wasRead, forNewCells = !unknown && earlier.Reads(c.layout, class), earlier.Takes(class)
		}
		switch {
		case wasRead:
			if earlier != nil && c.options.FromStart && c.filter.Adds(earlier) {
				c.notePassedOver(class, "the consumer read them for fewer cells or ids")
			}
		case unknown && wasRewound, forNewCells && !c.options.FromStart:
			atOffset = append(atOffset, class)
		case unknown, c.options.FromStart && c.cursor.Times[class] == 0:
			c.cursor.Seqs[class] = 0
		}
	}
	c.cursor.Before = nil
	if err := c.startAtOffset(ctx, ends, atOffset); err != nil {
		return err
	}
	return c.seek(ctx, c.cursor.Offset.StreamSeq+1)
}

// seek moves the offset to before every event that the cursor lacks, and to before limit. If the bus has lost
// events that were yielded, it sets their classes back, and queues [ErrRewound]. After an error nothing has changed.
func (c *Consumer) seek(ctx context.Context, limit uint64) error {
	offset, seqs, times := c.cursor.Offset, maps.Clone(c.cursor.Seqs), maps.Clone(c.cursor.Times)
	maps.DeleteFunc(seqs, func(class core.Class, seq uint64) bool { return !c.reads(class) || seq == cursor.UnknownSeq })
	err := c.log.Check(ctx, offset)
	offsetLost := errors.Is(err, bus.ErrRewound)
	if offsetLost {
		for class := range seqs {
			times[class] = max(times[class], millis(offset.Time))
		}
	} else if err != nil {
		return err
	}
	ends, err := c.log.Ends(ctx, c.reads)
	if err != nil {
		return err
	}
	rewound, err := ends.Rewound(ctx, seqs, times)
	if err != nil {
		return err
	}
	maps.Copy(seqs, rewound)
	start, err := ends.Seek(ctx, seqs, limit)
	if err == nil && (offsetLost || start != offset.StreamSeq+1) {
		offset, err = c.log.OffsetAt(ctx, ends.Info, max(start, 1)-1) // whose time shows a later loss
		offset.StreamSeq = max(start, 1) - 1
	}
	if err != nil {
		return err
	}
	c.cursor.Offset = offset
	maps.Copy(c.cursor.Seqs, rewound)
	if offsetLost || len(rewound) > 0 {
		c.notices = append(c.notices, notice{err: ErrRewound})
	}
	return nil
}
