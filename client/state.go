package client

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cenkalti/backoff/v4"
	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/owner"
	"github.com/fragpack/fragpack/internal/core"
)

// stateTimeout is how long a consumer tries for a class's items before it says so.
// It outlasts a failover.
const stateTimeout = 15 * time.Second

// stateReader holds what a consumer has yet to yield of the live items.
//
// The consumer's place in the log was fixed first, and each class's items are as
// of some later seq. So the log has every event after them, and the cursor drops
// those that they already include.
type stateReader struct {
	classes []occupied // not read yet
	pages   []page     // of the classes in hand
	began   time.Time  // no event that follows the items is older
}

// occupied is a class that has live items.
type occupied struct {
	class core.Class
	items int
}

type page struct {
	class core.Class
	items []byte
}

// classState is a class's items as of an event.
type classState struct {
	seq   uint64
	pages [][]byte
}

func (s *stateReader) pending() bool { return len(s.classes) > 0 || len(s.pages) > 0 }

// fetchState loads the next page.
func (c *Consumer) fetchState(ctx context.Context) (err error) {
	if len(c.state.pages) == 0 {
		err = c.readClasses(ctx)
	}
	if c.loadPage() {
		return nil // a class that failed is tried again after these
	}
	return err
}

// loadPage makes the next page the frame in hand, and reports whether there was one.
func (c *Consumer) loadPage() bool {
	s := &c.state
	if len(s.pages) == 0 {
		return false
	}
	next := s.pages[0]
	s.pages[0], s.pages = page{}, s.pages[1:]
	events, err := codec.DecodeEvents(c.frame.events[:0], next.items)
	if err != nil {
		c.notices = append(c.notices, notice{err: err})
	}
	events = slices.DeleteFunc(events, func(e codec.Event) bool { return c.filter.Drops(&e) })
	c.frame = frame{class: next.class, events: events, time: s.began}
	return true
}

// readClasses reads the next class, and as many more beside it as hold few items. A class is read whole
// before any of it is yielded, because a change of owner makes the reading start again. Those that
// fail stay to be read.
func (c *Consumer) readClasses(ctx context.Context) error {
	const mostItems = 100_000
	s, count := &c.state, 1
	for items := s.classes[0].items; count < len(s.classes) && items+s.classes[count].items <= mostItems; count++ {
		items += s.classes[count].items
	}
	states, err := bus.ForEachLarge(s.classes[:count], func(o occupied) (classState, error) {
		return c.readClass(ctx, o.class)
	})
	var failed []occupied
	for i, state := range states {
		class := s.classes[i].class
		if state.pages == nil {
			failed = append(failed, s.classes[i])
			continue
		}
		c.cursor.Seqs[class] = state.seq
		delete(c.cursor.Times, class)
		for _, items := range state.pages {
			s.pages = append(s.pages, page{class, items})
		}
	}
	s.classes = append(failed, s.classes[count:]...)
	return err
}

func (c *Consumer) readClass(ctx context.Context, class core.Class) (state classState, err error) {
	began := time.Now()
	err = bus.Retry(ctx, func() error {
		seq, pages, err := owner.ReadState(ctx, c.bus, class, c.filter.Cells)
		if err == nil && seq < c.cursor.Seqs[class] {
			// Either that worker has been replaced and does not know it, or the log has lost its end.
			err = fmt.Errorf("the owner of class %s is behind the log", class)
		}
		switch {
		case err == nil:
			state = classState{seq, pages}
		case errors.Is(err, nats.ErrPermissionViolation), errors.Is(err, owner.ErrNoState), c.bus.Conn.IsClosed():
			return backoff.Permanent(err)
		case time.Since(began) > stateTimeout:
			return backoff.Permanent(fmt.Errorf("%w: %w", ErrNoState, err))
		}
		return err
	})
	return state, err
}
