package sink

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/internal/broker/cursor"
	"github.com/fragpack/fragpack/internal/core"
)

const choreInterval = time.Minute

// chores are what only the holder of the first shard does.
type chores struct {
	*Sink
	db                    Session
	published             map[core.Class]uint64
	nextPublish, nextDrop time.Time
}

func (c *chores) do(ctx context.Context) error {
	if time.Now().After(c.nextDrop) {
		c.nextDrop, c.published = time.Now().Add(choreInterval), nil // in case the bus has lost the copy
		if err := c.db.DropOld(ctx); err != nil {
			return err
		}
	}
	if time.Now().Before(c.nextPublish) {
		return nil
	}
	positions, err := c.db.Positions(ctx)
	if place := cursorOf(positions); err == nil && (c.published == nil || !maps.Equal(place.Seqs, c.published)) {
		if err := cursor.Put(ctx, c.bus, cursor.SinkPrefix+c.Name, place); err != nil {
			c.complain(ctx, fmt.Errorf("tell the workers how far the sink is: %w", err))
			c.nextPublish = time.Now().Add(stateRest)
			if errors.Is(err, nats.ErrPermissionViolation) { // each try would hold up the events for a timeout
				c.nextPublish = time.Now().Add(10 * choreInterval)
			}
			return nil
		}
		c.published = place.Seqs
	}
	return err
}

func cursorOf(positions []Position) *cursor.Cursor {
	place := cursor.New()
	for _, p := range positions {
		place.Seqs[p.Class] = p.Seq
	}
	if len(positions) > 0 {
		oldest := slices.MinFunc(positions, func(a, b Position) int { return a.Through.Compare(b.Through) }).Through
		if !oldest.IsZero() {
			place.Offset.Time = oldest.Add(time.Millisecond).UnixNano()
		}
	}
	return place
}
