package bus

import (
	"context"
	"fmt"
	"slices"
	"time"
)

// freshnessInterval is how often a quiet reader is compared with its stream. With the
// timeout of that request, and the time for which a leader may be out of touch, it stays under 5 s.
const freshnessInterval = 750 * time.Millisecond

// WatchFreshness reports, until ctx ends, whether the reader has all that its stream holds.
// Heartbeats cannot show that: a server that is cut off from its cluster goes on sending them.
func (r *Reader) WatchFreshness(ctx context.Context, report func(stale error)) {
	// A message that was stored at the last look, and one up to which the reader was found to lack nothing.
	var owed, verified uint64
	for before := r.Passed(); ; {
		select {
		case <-time.After(freshnessInterval):
		case <-ctx.Done():
			return
		}
		var err error
		if r.Passed() == before {
			owed, err = r.checkFresh(ctx, owed, &verified)
		}
		if now := r.Passed(); now != before {
			before, err = now, nil
		}
		if ctx.Err() == nil {
			report(err)
		}
	}
}

func (r *Reader) checkFresh(ctx context.Context, owed uint64, verified *uint64) (stillOwed uint64, err error) {
	info, err := r.stream.Info(ctx, "")
	if err == nil {
		err = CheckLeader(info)
	}
	if err != nil {
		return owed, Unreadable(err)
	}
	passed := r.Passed()
	if owed <= passed || owed == *verified {
		return info.State.LastSeq, nil
	}
	// The stream may only end in a hole, or in other subjects.
	next, err := ForEach(r.subjects, func(subject string) (Message, error) {
		return r.stream.get(ctx, query{Next: subject, StreamSeq: passed + 1}, false)
	})
	if err == nil && !slices.ContainsFunc(next, func(m Message) bool { return 0 < m.StreamSeq && m.StreamSeq <= owed }) {
		*verified = owed
		return info.State.LastSeq, nil
	}
	return owed, fmt.Errorf("%w: it has messages that have not come", ErrUnreadable)
}
