package client

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/fragpack/fragpack/codec"
)

// keepInterval is how often a handover that waits for the new cell renews its user in the old one.
const keepInterval = time.Second

// Report tells a mobile deployment what a station knows of a user, and waits for the answer. The caller need
// not know whether the user is live. With a size, the event is of kind [codec.Assigned] or [codec.Updated].
// With only an ID and a Cell it renews a live user, and the kind is [codec.Duplicate].
//
// Obey the event's Bin: any report with a size may move its user. After a [*RejectedError] for [codec.Blocked] or
// [codec.Infeasible], the user has a bin only if the event beside it has HasBin set. If it has, and its
// signal has risen since it was last granted, release it: it drowns the others. The rule drop-louder does that for you.
//
// Raise ItemSeq with each request about a user. Then a request that was overtaken changes
// nothing, and gives [ErrStale]. Answers can overtake each other too, so of calls that overlap, obey
// the one with the highest ItemSeq.
func (c *Client) Report(ctx context.Context, request codec.Request) (codec.Event, error) {
	request.Op = codec.Report
	return c.call(ctx, request)
}

// Handover moves a user from one cell to the one in the request, and returns the event of the new cell.
// It reports there, and releases the user in the old cell only once the new one has given a bin.
//
// After a [*RejectedError] the user keeps the old bin, which is renewed. After [ErrNotReleased] the user has the
// new bin, and the old one is freed by the ttl.
func (c *Client) Handover(ctx context.Context, fromCell string, request codec.Request) (codec.Event, error) {
	if fromCell == request.Cell {
		return c.Report(ctx, request)
	}
	old := codec.Request{ID: request.ID, Cell: fromCell, ItemSeq: request.ItemSeq}
	var keeping sync.WaitGroup
	waiting, answered := context.WithCancel(ctx)
	keeping.Go(func() { c.keep(waiting, old) })
	e, err := c.Report(ctx, request)
	answered()
	keeping.Wait()
	if errors.Is(err, ErrRejected) {
		_, _ = c.Report(ctx, old) // the caller acts on the rejection, and its next report renews again
	}
	if err != nil {
		return e, err
	}
	// A rejection means that the user is gone from there already, or has since returned.
	if _, err := c.Release(ctx, old); err != nil && !errors.Is(err, ErrRejected) {
		return e, fmt.Errorf("%w: %w", ErrNotReleased, err)
	}
	return e, nil
}

// keep renews a user until ctx ends. The new cell's class may be stuck while the old one's clock runs.
func (c *Client) keep(ctx context.Context, user codec.Request) {
	for {
		select {
		case <-time.After(keepInterval):
			_, _ = c.Report(ctx, user) // the next one may do better
		case <-ctx.Done():
			return
		}
	}
}
