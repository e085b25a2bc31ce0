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
	classes []core.Class // not read yet
	pages   [][]byte     // of the class in hand
}

func (s *stateReader) pending() bool { return len(s.classes) > 0 || len(s.pages) > 0 }

// fetchState loads the next page. A class is read whole before any of it is yielded,
// because a change of owner makes the reading start again.
func (c *Consumer) fetchState(ctx context.Context) (err error) {
	s := &c.state
	if len(s.pages) == 0 {
		slices.Sort(s.classes)
		c.class = s.classes[0]
		if err := c.readClass(ctx); err != nil {
			return err
		}
		s.classes = s.classes[1:]
	}
	c.next = 0
	c.events, err = codec.DecodeEvents(c.events[:0], s.pages[0])
	s.pages[0], s.pages = nil, s.pages[1:]
	return err
}

func (c *Consumer) readClass(ctx context.Context) error {
	began := time.Now()
	return bus.Retry(ctx, func() error {
		seq, pages, err := owner.ReadState(ctx, c.bus, c.class, c.options.Cells)
		if err == nil && seq < c.cursor.Seqs[c.class] {
			// Either that worker has been replaced and does not know it, or the log has lost its end.
			err = fmt.Errorf("the owner of class %s is behind the log", c.class)
		}
		switch {
		case err == nil:
			c.cursor.Seqs[c.class], c.state.pages = seq, pages
		case errors.Is(err, nats.ErrPermissionViolation), errors.Is(err, owner.ErrNoState), c.bus.Conn.IsClosed():
			return backoff.Permanent(err)
		case time.Since(began) > stateTimeout:
			return backoff.Permanent(fmt.Errorf("%w: %w", ErrNoState, err))
		}
		return err
	})
}
