package ask

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
)

const (
	// oldestDuplicate is the longest that the arrivals stream remembers a call.
	oldestDuplicate = 2 * time.Minute
	// clockSkew allows for the clocks of two servers.
	clockSkew = time.Second
)

// inPasses reads the log's past for the calls that were tried before. One pass
// serves all that wait for it, and it never holds up the follower.
func inPasses(ctx context.Context, queue <-chan *Call, pass func(context.Context, []*Call) error) {
	for {
		select {
		case c := <-queue:
			calls := []*Call{c}
			for len(queue) > 0 {
				calls = append(calls, <-queue)
			}
			ctx, cancel := context.WithTimeout(ctx, AnswerTimeout)
			_ = pass(ctx, calls) // after a failure the calls time out, and their next tries search again
			cancel()
		case <-ctx.Done():
			return
		}
	}
}

var errNobodyWaits = errors.New("no call waits for the search")

// search finds the events of calls that are known to be stored.
func (r *Relay) search(ctx context.Context, calls []*Call) error {
	log, err := r.bus.Stream(ctx, bus.Assignments)
	if err != nil {
		return err
	}
	after, until, err := r.locate(ctx, log, calls)
	if err != nil {
		return err
	}
	// If the log no longer reaches back far enough, a call's events are either gone or still to come.
	gone := map[*Call]bool{}
	for _, c := range calls {
		r.mu.Lock()
		receipt := c.receipt
		r.mu.Unlock()
		if receipt.After.StreamSeq+1 < log.Opened().State.FirstSeq {
			by, passed := r.progress.Passed(ctx, receipt.Arrival)
			until, gone[c] = max(until, by), passed
		}
	}
	var events []codec.Event
	err = log.Scan(ctx, r.bus.AllEvents(), after+1, until, func(m bus.Message) error {
		events, _ = decode(events, m)
		r.mu.Lock()
		defer r.mu.Unlock()
		r.deliver(events)
		// A long search is taken up by the next try where this one stops.
		calls = slices.DeleteFunc(calls, func(c *Call) bool { return c.stage == ended })
		for _, c := range calls {
			if c.missing == len(c.records) && c.receipt.After.StreamSeq < m.StreamSeq {
				c.receipt.After = m.Offset
			}
		}
		if len(calls) == 0 {
			return errNobodyWaits
		}
		return nil
	})
	if err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, c := range calls {
		c.covered = true
		if gone[c] {
			r.end(c, fmt.Errorf("%w: retention has passed it", ErrGone))
		}
	}
	return nil
}

// locate finds where each call's events can begin, and returns the range of
// stream sequences to read. The follower sees to all that comes later.
func (r *Relay) locate(ctx context.Context, log *bus.Stream, calls []*Call) (after, until uint64, err error) {
	info := log.Opened()
	r.mu.Lock()
	receipts := make([]Receipt, len(calls))
	var unlocated []uint64
	for i, c := range calls {
		receipts[i] = c.receipt
		if !c.receipt.Located {
			unlocated = append(unlocated, c.receipt.Arrival)
		}
	}
	after, until = r.read.StreamSeq, r.read.StreamSeq
	r.mu.Unlock()

	var guess bus.Offset
	if len(unlocated) > 0 {
		guess, err = before(ctx, log, info, slices.Min(unlocated))
		if err != nil {
			return 0, 0, err
		}
	}
	checked := map[bus.Offset]error{}
	for i, c := range calls {
		offset := receipts[i].After
		if !receipts[i].Located {
			offset = guess
		}
		if _, done := checked[offset]; !done {
			checked[offset] = log.Check(ctx, offset)
		}
		if err := checked[offset]; errors.Is(err, bus.ErrRewound) {
			r.fail([]*Call{c}, fmt.Errorf("%w: %w", ErrGone, err))
			continue
		} else if err != nil {
			return 0, 0, err
		}
		r.mu.Lock()
		c.receipt.After, c.receipt.Located = offset, true
		r.mu.Unlock()
		after = min(after, offset.StreamSeq)
	}
	return after, until, nil
}

// before returns an offset in the log that is before every event of an arrival
// that the stream still remembers. It looks ever further back for a commit of an
// earlier arrival, whose stamp is then a time before this one was stored.
func before(ctx context.Context, log *bus.Stream, info *jetstream.StreamInfo, arrival uint64) (bus.Offset, error) {
	since := info.TimeStamp.Add(-oldestDuplicate)
	for age := time.Second; age < oldestDuplicate; age *= 2 {
		commit, err := log.CommitSince(ctx, info, info.TimeStamp.Add(-age))
		if err != nil {
			return bus.Offset{}, err
		}
		if stamp := time.Unix(0, commit.Position.Stamp); commit.Position.Arrival < arrival && stamp.After(since) {
			since = stamp
			break
		}
	}
	first, err := log.FirstSince(ctx, info, since.Add(-clockSkew))
	switch first {
	case 0:
		return bus.End(info), err
	case info.State.FirstSeq:
		return bus.Offset{}, err // whatever was trimmed may have held the events
	}
	return bus.Offset{StreamSeq: first - 1}, err
}
