package ask

import "time"

// state is what a call waits for.
//
//	queued ─▶ writing ─┬─▶ askingOwners ─────────────▶ ended
//	 │  ▲              │         ▼                       ▲
//	 ▼  │              └───▶ searching ─▶ following ─────┘
//	checking
//
// A call starts at queued, or at searching if it comes with a receipt. From any state, a call ends once it has
// all its events.
type state int

const (
	// created is a call that has only just been decoded.
	created state = iota
	// queued waits for the writer.
	queued
	// checking waits for a search of the log, because an earlier try may have been decided, and a
	// bus that has restarted may no longer know the call's id. A power cut or a half-full stream can do that.
	checking
	// writing waits for the ack of its arrival.
	writing
	// askingOwners is stored, and waits for the owners of its classes.
	askingOwners
	// searching is stored, and waits for a search of the log's past.
	searching
	// following is stored, and can have no event in the log that the follower will not deliver.
	following
	// ended has its events, or an error.
	ended

	stateCount
)

// enter makes every change of a call's state. It is called with the lock held.
//
// Invariant: a call is in the relay's indexes from before it is first written until it has ended. So
// it is given each of its events that the relay sees meanwhile, from an owner or from the log.
func (r *Relay) enter(c *call, next state) {
	r.inState[c.state]--
	r.inState[next]++
	c.state, c.entered = next, time.Now()
	switch next {
	case queued:
		r.queue = append(r.queue, c)
		wake(r.writerWake)
	case checking, searching:
		wake(r.searchWake)
	case following:
		r.follower.used = c.entered
	case ended:
		r.unindex(c)
	default:
	}
}

// end gives each try the call's events, or an error. It is called with the lock held. Only a call's first end counts.
func (r *Relay) end(c *call, err error) {
	if c.state != ended {
		r.enter(c, ended)
		for _, t := range c.tries {
			t.finish(err)
		}
		c.tries = nil
	}
}

// callsIn is called with the lock held.
func (r *Relay) callsIn(s state) (calls []*call) {
	if r.inState[s] == 0 {
		return nil
	}
	for _, c := range r.byID {
		if c.state == s {
			calls = append(calls, c)
		}
	}
	return calls
}

func wake(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
