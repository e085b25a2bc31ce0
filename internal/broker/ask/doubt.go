package ask

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
)

// A restarted bus forgets the id of a call whose arrival is gone. That happens if a power cut
// has taken the arrival, or a half-full stream was trimmed early. The call is then in a class's
// frames, in the log, or nowhere. So a call that is older than the latest break in the
// relay's contact with the bus is written only once its classes have caught up, and the log has no event of it.

// settleDoubts answers the calls that were decided before, and queues the others to be written.
func (r *Relay) settleDoubts(ctx context.Context, calls []*Call) error {
	calls = slices.DeleteFunc(calls, func(c *Call) bool {
		early := !r.progress.CaughtUp(ctx, c.records)
		if early {
			r.fail([]*Call{c}, fmt.Errorf("%w: an earlier try may still be on its way to a decision", ErrUnanswered))
		}
		return early
	})
	if len(calls) == 0 {
		return nil
	}
	oldest := slices.MinFunc(calls, func(a, b *Call) int { return a.firstTry.Compare(b.firstTry) }).firstTry
	reach, err := r.readSince(ctx, oldest)
	if err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, c := range calls {
		switch {
		case c.stage == ended:
		case c.firstTry.Before(reach) && c.missing == len(c.records):
			r.end(c, fmt.Errorf("%w: if an earlier try was stored, retention has passed it", ErrGone))
		default:
			offer(r.queue, c)
		}
	}
	return nil
}

// readSince delivers the events that were stored since a moment. It returns how far back the
// log reaches, which is zero if nothing was trimmed. Both are by this process's clock.
func (r *Relay) readSince(ctx context.Context, moment time.Time) (reach time.Time, err error) {
	log, err := r.bus.Stream(ctx, bus.Assignments)
	if err != nil {
		return reach, err
	}
	info := log.Opened()
	busIsAhead := time.Until(info.TimeStamp)
	if info.State.FirstSeq > 1 {
		reach = info.State.FirstTime.Add(-busIsAhead)
	}
	first, err := log.FirstSince(ctx, info, moment.Add(busIsAhead-clockSkew))
	if first == 0 {
		return reach, err
	}
	var events []codec.Event
	return reach, log.Scan(ctx, r.bus.AllEvents(), first, info.State.LastSeq, func(m bus.Message) error {
		events, _ = decode(events, m)
		r.mu.Lock()
		defer r.mu.Unlock()
		r.deliver(events)
		return nil
	})
}
