package ask

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
)

// followerLinger is how long the follower outlasts the last call that needed it.
const followerLinger = 2 * time.Second

// follower reads every new event of the log. The relay's lock guards at and used.
type follower struct {
	start     uint64 // the stream sequence after which it began
	at        bus.Offset
	used      time.Time
	connected time.Time // since when the connection had lasted at its start
	reader    *bus.Reader
}

// isCurrent is false for a follower from before a reconnection. A power cut may have
// taken its place in the log, and new calls would then be given up for lost.
func (f *follower) isCurrent(b *bus.Bus) bool {
	return f != nil && f.connected.Equal(b.ConnectedSince())
}

// ensureFollower starts a follower at the end that the log had when it was opened, unless one is current.
func (r *Relay) ensureFollower(ctx context.Context, log *bus.Stream, connected time.Time) *follower {
	r.mu.Lock()
	f := r.follower
	r.mu.Unlock()
	if f.isCurrent(r.bus) {
		return f
	}
	r.stopFollower(f, nil)
	end := bus.End(log.Opened())
	f = &follower{end.StreamSeq, end, time.Now(), connected, log.Read(ctx, r.bus.AllEvents(), end)}
	r.mu.Lock()
	r.follower = f
	r.mu.Unlock()
	r.running.Go(func() {
		var events []codec.Event
		r.stopFollower(f, f.reader.Each(func(m bus.Message) {
			events = decode(events, m)
			r.mu.Lock()
			defer r.mu.Unlock()
			r.deliver(events)
			f.at = m.Offset
		}))
	})
	return f
}

// stopFollower does nothing unless f is the relay's follower. Cause may be nil.
func (r *Relay) stopFollower(f *follower, cause error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if f == nil || f != r.follower {
		return
	}
	r.follower = nil
	f.reader.Stop()
	for _, c := range r.callsIn(following) {
		if errors.Is(cause, bus.ErrRewound) {
			r.end(c, fmt.Errorf("%w: %w", ErrGone, cause))
		} else {
			r.enter(c, searching)
		}
	}
}

// stopIdleFollower returns whether a follower still runs.
func (r *Relay) stopIdleFollower() bool {
	r.mu.Lock()
	f := r.follower
	isIdle := f != nil && r.inState[following] == 0 && time.Since(f.used) >= followerLinger
	r.mu.Unlock()
	if isIdle {
		r.stopFollower(f, nil)
	}
	return f != nil && !isIdle
}

// decode returns the events of a frame in buf, or none if no worker wrote it.
func decode(buf []codec.Event, m bus.Message) []codec.Event {
	if _, err := store.CommitOf(m); err != nil {
		return buf[:0]
	}
	events, _ := codec.DecodeEvents(buf[:0], m.Data) // none, on an error
	return events
}
