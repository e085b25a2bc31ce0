package ask

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
)

const (
	// groupCalls is the most calls that are sent before their acks are awaited.
	groupCalls = 1024
	// idleTime is how long a relay with no call goes on following the log.
	idleTime = 5 * time.Second
)

// writeCalls writes groups of whatever is queued: one call when it is quiet, many under load.
func (r *Relay) writeCalls(ctx context.Context) {
	out, log := r.bus.NewPublisher(), follower{relay: r}
	defer out.Close()
	defer log.stop()
	idle := time.NewTimer(idleTime)
	defer idle.Stop()
	for {
		select {
		case c := <-r.queue:
			group := []*Call{c}
			for len(r.queue) > 0 && len(group) < groupCalls {
				group = append(group, <-r.queue)
			}
			if err := log.ensure(ctx); err != nil {
				r.fail(group, fmt.Errorf("%w: %w", ErrUnavailable, err))
			} else {
				r.write(ctx, out, r.claim(group))
			}
			idle.Reset(idleTime)
		case <-idle.C:
			if r.Waiting() == 0 {
				log.stop()
			} else {
				idle.Reset(idleTime)
			}
		case <-ctx.Done():
			return
		}
	}
}

// claim returns the calls of a group that are to be stored.
func (r *Relay) claim(group []*Call) (unstored []*Call) {
	r.mu.Lock()
	defer r.mu.Unlock()
	isConnected, steady := r.bus.Conn.IsConnected(), r.bus.SteadySince()
	for _, c := range group {
		if c.stage == ended {
			continue
		}
		c.stage = sent
		switch twin := r.twin(c); {
		case c.isFresh != nil && !c.isFresh():
			r.end(c, fmt.Errorf("%w: this worker was frozen or cut off, so the call may be old", ErrUnavailable))
		case twin != nil:
			c.receipt, c.covered = twin.receipt, true
		case c.receipt.Arrival != 0:
			r.noteStored(c, c.receipt.Arrival, true)
		case c.retryable && !isConnected: // the connection would hold it for a bus that may have restarted
			r.end(c, fmt.Errorf("%w: %w", ErrUnavailable, nats.ErrDisconnected))
		case c.retryable && c.firstTry.Before(steady) && !c.searched.Equal(steady):
			c.searched = steady
			offer(r.doubts, c)
		default:
			c.receipt.After, c.receipt.Located = r.read, true
			c.onlyID = c.missing < len(c.records)
			unstored = append(unstored, c)
		}
	}
	return unstored
}

// twin returns an earlier try of the same call that is stored, and still waits for all its events.
// A hedge then costs the bus nothing.
func (r *Relay) twin(c *Call) *Call {
	for _, other := range r.byRef[c.firstRef] {
		if other.messageID == c.messageID && other.covered && other.alone == nil && other.missing == len(other.records) {
			return other
		}
	}
	return nil
}

// arrival is one message, and the calls in it.
type arrival struct {
	calls   []*Call
	payload codec.Encoder
}

// merge puts neighbouring calls in one message, since the bus's cost is per message.
// A call with an ID has its own, because only so can the stream drop a second try.
func merge(calls []*Call, maxBytes int) (arrivals []*arrival) {
	var open *arrival
	size := 0
	for _, c := range calls {
		shares := !c.retryable && c.alone == nil
		if open == nil || !shares || size+c.size > maxBytes {
			open, size = &arrival{}, 0
			arrivals = append(arrivals, open)
		}
		open.calls, size = append(open.calls, c), size+c.size
		for i := range c.records {
			open.payload.AddRequest(c.tagged(i))
		}
		if !shares {
			open = nil
		}
	}
	return arrivals
}

func (r *Relay) write(ctx context.Context, out *bus.Publisher, calls []*Call) {
	if len(calls) == 0 {
		return
	}
	subject, arrivals := r.bus.Subject("arrivals"), merge(calls, r.bus.FrameBytes())
	var messages []*nats.Msg
	for _, a := range arrivals {
		first := a.calls[0]
		m := bus.NewMessage(subject, idHeader, first.messageID, first.alone)
		if first.onlyID {
			m.Data = []byte("[]")
		} else if first.alone == nil {
			m.Data = a.payload.Bytes()
		}
		messages = append(messages, m)
	}
	results := out.Write(ctx, messages...)
	r.mu.Lock()
	defer r.mu.Unlock()
	for i, result := range results {
		for _, c := range arrivals[i].calls {
			switch err := result.Err; {
			case err == nil && c.onlyID && !result.Duplicate:
				r.end(c, fmt.Errorf("%w: only some of its events are in the log", ErrGone))
			case err == nil:
				if !result.Duplicate {
					r.firstWritten = cmp.Or(r.firstWritten, result.StreamSeq)
				}
				mayHavePassed := result.Duplicate && !r.isAhead(result.StreamSeq)
				c.receipt.Located = !mayHavePassed // an earlier try's events may be further back
				r.noteStored(c, result.StreamSeq, mayHavePassed || c.alone != nil)
			case bus.IsFull(err):
				r.end(c, fmt.Errorf("%w: %w", ErrFull, err))
			case errors.Is(err, nats.ErrMaxPayload):
				r.end(c, fmt.Errorf("%w: %w", ErrTooLarge, err))
			case errors.Is(err, nats.ErrTimeout) || ctx.Err() != nil:
				// It may be stored all the same, and then its events still come.
			default:
				r.end(c, fmt.Errorf("%w: %w", ErrUnavailable, err))
			}
		}
	}
}

// isAhead reports whether an arrival is sure to have had no event in what the follower has passed
// or never read. It is called with the lock held.
func (r *Relay) isAhead(arrival uint64) bool {
	return r.firstWritten != 0 && arrival > max(r.firstWritten, r.newestAnswered)
}

// noteStored is called with the lock held. Missed says that the follower may have
// passed events of the call before they could be recognized.
func (r *Relay) noteStored(c *Call, arrival uint64, missed bool) {
	if c.stage == ended {
		return
	}
	c.receipt.Arrival, c.covered = arrival, !missed
	if c.alone != nil {
		r.byArrival[arrival] = append(r.byArrival[arrival], c)
	}
	if missed {
		offer(r.searches, c)
	}
}

// offer queues a call if there is room. Otherwise it times out, and its caller tries again.
func offer(queue chan<- *Call, c *Call) {
	select {
	case queue <- c:
	default:
	}
}
