package ask

import (
	"math"
	"strings"
	"sync"
	"time"
)

// Work is counted in requests. A call costs about as much again as several of them, unless it writes nothing.
const (
	callWork, retryWork = 4, 1
	bytesPerWork        = 64
)

const (
	// A relay holds leastWindow, and as much more as it answers in targetWait. So the wait stays
	// short on a slow machine, and a quick one is kept busy.
	leastWindow = 10_000
	targetWait  = 250 * time.Millisecond
	// leastShare is what a sender may hold however many there are: a few single calls.
	leastShare = 4 * (callWork + 1)
	// Once calls wait for longWait, a sender that holds over lightWork gets no more. That is about one call of the
	// largest size.
	longWait  = time.Second
	lightWork = 2500
	// MaxWork bounds a relay's memory. No window is over half of it, so light senders always find room.
	MaxWork = 120_000
	// overloadHold is how long a relay counts as overloaded after a refusal. It outlasts a client's backoff.
	overloadHold = 2 * time.Second
)

// workOf returns the work of a try that has so many records.
func workOf(r Request, records int) int {
	work := max(records, len(r.Payload)/bytesPerWork)
	if r.Receipt.Arrival != 0 {
		return work + retryWork
	}
	return work + callWork
}

// noReply is the sender of the calls that have no reply address. It is no valid subject.
const noReply = " "

// senderOf names a caller by its reply address, less the last token. That is the same for all
// the requests of one connection. Callers that make an inbox for each request count as one.
func senderOf(address string) string { return address[:max(strings.LastIndexByte(address, '.'), 0)] }

// admission decides which tries a relay takes on. Stored requests are answered in order, so whatever is
// let in delays everyone. While the window has room, anyone may use it. When it is full, only
// a sender that holds less than an equal share gets in. It is safe for concurrent use.
type admission struct {
	mu       sync.Mutex
	held     int
	bySender map[string]int
	answered float64 // work, which fades so that it is about that of the last targetWait
	faded    time.Time
	// current is when the newest try came that has been answered, or that found the relay
	// empty. Its age is the wait of a call now. One stuck class does not hold it back.
	current time.Time
	refused time.Time
}

// ticket is the work that one try holds.
type ticket struct {
	sender string
	work   int
	issued time.Time
}

// resize gives a ticket some work in place of what it has. It returns ErrOverloaded if its sender may not have
// that much more.
func (a *admission) resize(t *ticket, work int) error {
	if work == t.work {
		return nil
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if work > t.work && !a.allows(t, work-t.work) {
		a.refused = time.Now()
		return ErrOverloaded
	}
	if a.held == 0 {
		a.current = t.issued
	}
	a.held += work - t.work
	a.bySender[t.sender] += work - t.work
	t.work = work
	return nil
}

func (a *admission) allows(t *ticket, more int) bool {
	now, own, senders := time.Now(), a.bySender[t.sender], len(a.bySender)
	if own == 0 {
		senders++
	}
	window := min(leastWindow+int(a.fade(now)), MaxWork/2)
	switch total := a.held + more; {
	case t.sender == noReply: // which cannot be told to try again
		return total <= MaxWork/4*3
	case total > MaxWork, own > lightWork && now.Sub(a.current) > longWait:
		return false
	case own == t.work && total <= window/2*3: // its only call, which may be larger than a share
		return true
	default:
		return total <= window || own+more <= max(window/senders, leastShare)
	}
}

func (a *admission) fade(now time.Time) float64 {
	a.answered, a.faded = a.answered*math.Exp(-now.Sub(a.faded).Seconds()/targetWait.Seconds()), now
	return a.answered
}

func (a *admission) release(t ticket, answered bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.held -= t.work
	a.bySender[t.sender] -= t.work
	if a.bySender[t.sender] == 0 {
		delete(a.bySender, t.sender)
	}
	if answered {
		a.answered = a.fade(time.Now()) + float64(t.work)
		if t.issued.After(a.current) {
			a.current = t.issued
		}
	}
}

// noteOverload records a call that was turned away, or held for long, for some other cause.
func (a *admission) noteOverload() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.refused = time.Now()
}

func (a *admission) isOverloaded() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return time.Since(a.refused) < overloadHold
}
