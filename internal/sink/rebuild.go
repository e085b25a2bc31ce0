package sink

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/owner"
	"github.com/fragpack/fragpack/internal/core"
)

const (
	// No further state is asked for once so many items wait, which bounds the memory by the largest class.
	enoughItems = 100_000
	// stateTime is how long the events are kept waiting for states, and stateRest how long for one that failed.
	stateTime, stateRest = time.Second, 5 * time.Second
)

// staleClasses lists those whose live items are wrong.
func (f *follower) staleClasses() []core.Class {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(f.tables.classes)), func(number core.Class) bool {
		return !f.tables.classes[number].Stale
	})
}

// readStates asks the owners of some stale classes for their live items.
func (f *follower) readStates(ctx context.Context) {
	began, items := time.Now(), 0
	for _, number := range f.staleClasses() {
		c := f.tables.classes[number]
		if c.state != nil {
			items += len(c.state.items)
			continue
		}
		if items >= enoughItems || time.Since(began) > stateTime {
			return
		}
		if time.Now().Before(f.retryState[number]) {
			continue
		}
		s, read, err := f.readState(ctx, number)
		if err != nil {
			f.retryState[number] = time.Now().Add(stateRest)
			f.complain(ctx, fmt.Errorf("read the live items of class %s: %w", number, err))
			continue
		}
		items += len(s.items)
		f.tables.offer(c, s, read)
	}
}

func (f *follower) readState(ctx context.Context, class core.Class) (s *state, read time.Time, err error) {
	isThis := func(c core.Class) bool { return c == class }
	ends, err := f.log.Ends(ctx, isThis)
	if err != nil {
		return nil, read, err
	}
	last, read := ends.Lasts[class], ends.Info.TimeStamp.Truncate(time.Millisecond)
	if last.Items == 0 { // and so it may have no owner
		return &state{seq: last.Seq, storedBy: time.Unix(0, last.Time)}, read, nil
	}
	seq, pages, err := owner.ReadState(ctx, f.bus, class, nil)
	if err != nil {
		return nil, read, err
	}
	after, err := f.log.LastCommit(ctx, class)
	if err != nil {
		return nil, read, err
	}
	if seq < last.Seq || seq > after.Seq {
		return nil, read, fmt.Errorf("its owner is at event %d, and its log at %d", seq, after.Seq)
	}
	s = &state{seq: seq, storedBy: time.Unix(0, after.Time), items: make([]Item, 0, last.Items)}
	var events []codec.Event
	for i, page := range pages {
		events, err = codec.DecodeEvents(events[:0], page)
		if err != nil {
			return nil, read, err
		}
		for _, e := range events {
			core.Detach(&e)
			s.items = append(s.items, Item{Key{e.Cell, e.ID, class}, e.Bin, e.W, e.F})
		}
		pages[i] = nil
	}
	return s, read, nil
}
