package ask

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/answer"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
)

const (
	// groupCalls is the most calls that are sent before their acks are awaited.
	groupCalls = 1024
	// logEndAge is how old the writer's reading of the log's end may be. A search has to read that much more.
	logEndAge = time.Second
)

// writer stores the queued calls as arrivals.
type writer struct {
	*Relay
	out *bus.Publisher
	// logEnd is before any event of a call that is written now.
	logEnd     bus.Offset
	logEndRead time.Time
}

// writeCalls writes groups of whatever is queued: one call when it is quiet, many under load.
func (r *Relay) writeCalls(ctx context.Context) {
	w := &writer{Relay: r, out: r.bus.NewPublisher()}
	defer w.out.Close()
	for {
		select {
		case <-r.writerWake:
			r.mu.Lock()
			size := min(len(r.queue), groupCalls)
			r.mu.Unlock()
			err := w.readLogEnd(ctx)
			w.write(ctx, w.claim(size, err))
		case <-ctx.Done():
			return
		}
	}
}

func (w *writer) readLogEnd(ctx context.Context) error {
	if time.Since(w.logEndRead) < logEndAge && !w.logEndRead.Before(w.bus.SteadySince()) {
		return nil
	}
	w.bus.SteadySince() // so that a past reconnection is dated before this reading
	began := time.Now()
	log, err := store.OpenLog(ctx, w.bus)
	if err == nil {
		w.logEnd, w.logEndRead = bus.End(log.Opened()), began
	}
	return err
}

// arrival is one message, and the calls in it.
type arrival struct {
	calls []*call
	// onlyID says that some of the call's events are in the log already. So an empty
	// array is written in its place, which shows whether the stream still has the rest.
	onlyID bool
}

// claim takes a group from the queue, and returns the arrivals to write. With a failure, it refuses the group.
//
// Neighbouring calls share a message, since the bus's cost is per message. A call
// with an ID has its own, because only so can the stream drop a second try.
func (w *writer) claim(size int, failure error) (arrivals []*arrival) {
	isConnected, steady, frameBytes := w.bus.Conn.IsConnected(), w.bus.SteadySince(), w.bus.FrameBytes()
	w.mu.Lock()
	defer w.mu.Unlock()
	if failure == nil && w.logEndRead.Before(steady) { // the bus may have restarted since that reading
		size = 0
	}
	group := w.queue[:size]
	defer clear(group)
	w.queue = w.queue[len(group):]
	if len(w.queue) > 0 {
		wake(w.writerWake)
	}
	after := w.logEnd
	if w.follower.isCurrent(w.bus) && w.follower.at.StreamSeq > after.StreamSeq {
		after = w.follower.at
	}
	room := 0 // in the last arrival
	for _, c := range group {
		switch {
		case c.state != queued:
		case failure != nil:
			w.refuse(c, fmt.Errorf("%w: %w", ErrUnavailable, failure))
		case c.isFresh != nil && !c.isFresh():
			w.refuse(c, fmt.Errorf("%w: this worker was frozen or cut off, so the call may be old", ErrUnavailable))
		case c.retryable && !isConnected: // the connection would hold it for a bus that may have restarted
			w.refuse(c, fmt.Errorf("%w: %w", ErrUnavailable, nats.ErrDisconnected))
		case c.retryable && c.unverifiedSince.Before(steady):
			c.receipt = Receipt{}
			w.enter(c, checking)
		default:
			if time.Since(c.entered) > longWait {
				w.admission.noteOverload()
			}
			c.receipt = Receipt{After: after, Located: true}
			w.enter(c, writing)
			shares := !c.retryable && c.verbatim == nil
			if !shares || c.size > room {
				arrivals, room = append(arrivals, &arrival{onlyID: c.missing < len(c.records)}), frameBytes
			}
			last := arrivals[len(arrivals)-1]
			last.calls, room = append(last.calls, c), room-c.size
			if !shares {
				room = 0
			}
		}
	}
	return arrivals
}

// refuse ends a call that is not stored. It is called with the lock held.
func (w *writer) refuse(c *call, err error) {
	w.admission.noteOverload()
	w.end(c, err)
}

func (a *arrival) payload() []byte {
	if a.onlyID {
		return []byte("[]")
	}
	if verbatim := a.calls[0].verbatim; verbatim != nil {
		return verbatim
	}
	var requests codec.Encoder
	for _, c := range a.calls {
		for i := range c.records {
			requests.AddRequest(c.tagged(i))
		}
	}
	return requests.Bytes()
}

func (w *writer) write(ctx context.Context, arrivals []*arrival) {
	if len(arrivals) == 0 {
		return
	}
	subject, messages := w.bus.Subject("arrivals"), make([]*nats.Msg, len(arrivals))
	for i, a := range arrivals {
		messages[i] = bus.NewMessage(subject, idHeader, a.calls[0].messageID, a.payload())
	}
	results, queries := w.out.Write(ctx, messages...), map[string][]answer.Query{}
	w.mu.Lock()
	for i, result := range results {
		index := 0
		for _, c := range arrivals[i].calls {
			if c.state == writing && w.noteResult(ctx, c, result, arrivals[i].onlyID) {
				w.dismiss(c)
			}
			if c.state == writing {
				w.askOwners(c, index, queries)
			}
			index += len(c.records)
		}
	}
	w.mu.Unlock()
	for address, some := range queries {
		w.exchange.Send(address, some)
	}
}

// noteResult reports whether a call is stored, and otherwise moves it on. It is called with the lock held.
func (w *writer) noteResult(ctx context.Context, c *call, result bus.Result, onlyID bool) (stored bool) {
	switch err := result.Err; {
	case err == nil && result.Duplicate: // an earlier try's events may be anywhere
		w.noteStored(c, Receipt{Arrival: result.StreamSeq})
		return true
	case err == nil && onlyID:
		w.end(c, fmt.Errorf("%w: only some of its events are in the log", ErrGone))
	case err == nil:
		w.noteStored(c, Receipt{result.StreamSeq, c.receipt.After, true})
		return true
	case bus.IsFull(err):
		w.refuse(c, fmt.Errorf("%w: %w", ErrFull, err))
	case errors.Is(err, nats.ErrMaxPayload):
		w.end(c, fmt.Errorf("%w: %w", ErrTooLarge, err))
	case !errors.Is(err, nats.ErrTimeout) && ctx.Err() == nil:
		w.refuse(c, fmt.Errorf("%w: %w", ErrUnavailable, err))
	case c.retryable: // its next try finds out
		w.end(c, errNoAck)
	default: // it may be stored all the same, and then its events still come
		w.readLog(c)
	}
	return false
}
