package bus

import (
	"context"
	"fmt"
	"time"
)

// freshnessInterval is how often a quiet reader is compared with its stream. With the
// timeout of that request, and the time for which a leader may be out of touch, it stays under 5 s.
const freshnessInterval = 750 * time.Millisecond

// WatchFreshness reports, until ctx ends, whether the reader has all that its stream holds.
// Heartbeats cannot show that: a server that is cut off from its cluster goes on sending them.
func (r *Reader) WatchFreshness(ctx context.Context, report func(stale error)) {
	var owed uint64 // a message that was stored at the last look
	for before := r.Passed(); ; {
		select {
		case <-time.After(freshnessInterval):
		case <-ctx.Done():
			return
		}
		var err error
		if r.Passed() == before {
			owed, err = r.checkFresh(ctx, owed)
		}
		if now := r.Passed(); now != before {
			before, err = now, nil
		}
		if ctx.Err() == nil {
			report(err)
		}
	}
}

func (r *Reader) checkFresh(ctx context.Context, owed uint64) (stillOwed uint64, err error) {
	info, err := r.stream.Info(ctx, "")
	if err == nil {
		err = CheckLeader(info)
	}
	if err != nil {
		return owed, fmt.Errorf("%w: %w", ErrUnreadable, err)
	}
	passed := r.Passed()
	if owed <= passed {
		return info.State.LastSeq, nil
	}
	// The stream may only end in a hole.
	if next, err := r.stream.Next(ctx, r.subject, passed+1); err == nil && next.StreamSeq == 0 {
		return 0, nil
	}
	return owed, fmt.Errorf("%w: it has messages that have not come", ErrUnreadable)
}
