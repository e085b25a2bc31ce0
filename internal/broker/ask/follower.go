package ask

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/core"
)

// follower reads the log's new events for a relay. Only writeCalls uses it.
type follower struct {
	relay     *Relay
	cancel    context.CancelFunc
	done      chan struct{} // nil unless it was started
	connected time.Time     // since when the connection had lasted then
}

// ensure starts the follower at the log's end, unless it is running. One from before a reconnection is
// replaced, since a power cut may have taken its place, and new calls would then be given up for lost.
func (f *follower) ensure(ctx context.Context) error {
	r := f.relay
	connected := r.bus.ConnectedSince()
	select {
	case <-f.done:
	default:
		if f.done != nil && f.connected.Equal(connected) {
			return nil
		}
	}
	f.stop()
	f.connected = connected
	log, err := r.bus.Stream(ctx, bus.Assignments)
	if err != nil {
		return err
	}
	info := log.Opened()
	r.mu.Lock()
	r.read, r.firstWritten, r.newestAnswered = bus.End(info), 0, 0
	r.mu.Unlock()
	ctx, f.cancel = context.WithCancel(ctx)
	done := make(chan struct{})
	f.done = done
	go func() {
		defer close(done)
		r.follow(log.Read(ctx, r.bus.AllEvents(), bus.End(info)))
	}()
	return nil
}

func (f *follower) stop() {
	if f.done != nil {
		f.cancel()
		<-f.done
		f.done = nil
	}
}

func (r *Relay) follow(frames *bus.Reader) {
	var events []codec.Event
	err := frames.Each(func(m bus.Message) {
		var commit core.Commit
		events, commit = decode(events, m)
		r.mu.Lock()
		r.deliver(events)
		r.read, r.newestAnswered = m.Offset, max(r.newestAnswered, commit.Position.Arrival)
		r.mu.Unlock()
	})
	// From here on, a call's events would pass unseen.
	failure := ErrUnanswered
	if errors.Is(err, bus.ErrRewound) {
		failure = ErrGone
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for c := range r.calls {
		if c.stage == sent {
			r.end(c, fmt.Errorf("%w: %w", failure, err))
		}
	}
}

// decode returns the events of a frame in buf and its commit, or none if no worker wrote it.
func decode(buf []codec.Event, m bus.Message) ([]codec.Event, core.Commit) {
	commit, err := m.Commit()
	if err != nil {
		return buf[:0], commit
	}
	events, _ := codec.DecodeEvents(buf[:0], m.Data) // none, on an error
	return events, commit
}
