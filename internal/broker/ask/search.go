package ask

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
)

const (
	// passTime bounds the reading of one pass, so that a call from long ago holds up no other.
	passTime = time.Second
	// passRetry is the wait after a pass that has left some calls for the next.
	passRetry = 50 * time.Millisecond
)

// pass is one search of the log's past. It serves all the calls that are checking or searching when it begins.
type pass struct {
	*Relay
	calls  []*call
	log    *store.Log
	began  time.Time
	steady time.Time // the bus's, when the pass began
	reach  time.Time // how far back the log goes, by this process's clock; zero if it was never trimmed
	// floor is where the pass before ran out of time, or 0. Calls that begin after it go first.
	floor uint64
}

// searchLog makes a pass whenever some call needs one, and stops the follower when none needs that.
func (r *Relay) searchLog(ctx context.Context) {
	var again, linger <-chan time.Time
	p := &pass{}
	for {
		select {
		case <-ctx.Done():
			return
		case <-linger:
		case <-again:
		case <-r.searchWake:
		}
		before := p
		p = &pass{Relay: r, steady: r.bus.SteadySince(), floor: before.floor}
		r.mu.Lock()
		if !p.steady.Equal(before.steady) { // a power cut may have moved the places that earlier passes found
			for _, c := range r.callsIn(checking) {
				c.receipt = Receipt{}
			}
		}
		r.mu.Unlock()
		_ = p.run(ctx) // after a failure the calls stay for the next pass, until they time out
		again, linger = nil, nil
		r.mu.Lock()
		if r.inState[checking]+r.inState[searching] > 0 {
			again = time.After(passRetry)
		}
		r.mu.Unlock()
		if r.stopIdleFollower() {
			linger = time.After(followerLinger / 2)
		}
	}
}

func (p *pass) run(life context.Context) error {
	ctx, cancel := context.WithTimeout(life, AnswerTimeout)
	defer cancel()
	p.mu.Lock()
	p.began = time.Now()
	unchecked, stored := p.callsIn(checking), p.callsIn(searching)
	p.mu.Unlock()
	// Until its classes have caught up, an earlier try may lie in their frames.
	unchecked = slices.DeleteFunc(unchecked, func(c *call) bool { return !p.deployment.CaughtUp(ctx, c.records) })
	p.calls = append(unchecked, stored...)
	if len(p.calls) == 0 {
		return nil
	}
	var err error
	connected := p.bus.ConnectedSince()
	p.log, err = store.OpenLog(ctx, p.bus)
	if err != nil {
		return err
	}
	var f *follower
	if len(stored) > 0 {
		f = p.ensureFollower(life, p.log.Stream, connected)
	}
	if err := p.locate(ctx); err != nil {
		return err
	}
	after, mayBeGone := p.choose()
	info, passed, sure := p.log.Opened(), uint64(0), false
	if mayBeGone {
		passed, sure = p.deployment.Passed(ctx)
		info, err = p.log.Info(ctx, "") // whatever had passed is in the log by now
		if err != nil {
			return err
		}
	}
	if err := p.scan(ctx, after, info.State.LastSeq); err != nil {
		return err
	}
	p.conclude(f, passed, sure)
	return nil
}

// conclude moves on the calls that the scan has not answered. F is nil unless it has followed the log since
// before the scan's end. Passed and sure are from [Deployment.Passed].
func (p *pass) conclude(f *follower, passed uint64, sure bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, c := range p.calls {
		switch {
		case c.entered.After(p.began): // a further try has brought a receipt, which needs a pass of its own
		case c.state == checking && c.missing == len(c.records) && c.unverifiedSince.Before(p.reach):
			p.end(c, fmt.Errorf("%w: if an earlier try was stored, retention has passed it", ErrGone))
		case c.state == checking:
			c.unverifiedSince = p.steady // the stream knows of any try since
			p.enter(c, queued)
		case c.state != searching:
		case 0 < c.receipt.Arrival && c.receipt.Arrival <= passed && (sure || p.isTrimmed(c)):
			p.end(c, fmt.Errorf("%w: no event of arrival %d is in the log, and none can come", ErrGone, c.receipt.Arrival))
		case f != nil && f == p.follower:
			p.enter(c, following)
		}
	}
}

// isTrimmed reports whether the log no longer reaches back to where a call's events can begin.
func (p *pass) isTrimmed(c *call) bool {
	return c.receipt.After.StreamSeq+1 < p.log.Opened().State.FirstSeq
}

// choose decides which calls the pass serves. It returns the stream sequence after
// which their events can begin, and whether any call may have no event to wait for.
func (p *pass) choose() (after uint64, mayBeGone bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.calls = slices.DeleteFunc(p.calls, func(c *call) bool { return c.state == ended })
	isOld := func(c *call) bool { return c.receipt.After.StreamSeq <= p.floor }
	if p.floor > 0 && slices.ContainsFunc(p.calls, func(c *call) bool { return !isOld(c) }) {
		p.calls = slices.DeleteFunc(p.calls, isOld)
	}
	after, p.floor = math.MaxUint64-1, 0
	for _, c := range p.calls {
		after = min(after, c.receipt.After.StreamSeq)
		isLate := slices.ContainsFunc(c.tries, func(t *Try) bool { return t.request.Receipt.Arrival != 0 })
		mayBeGone = mayBeGone || (c.state == searching && (isLate || p.isTrimmed(c)))
	}
	return after, mayBeGone
}

var errOutOfTime = errors.New("the search goes on in the next pass")

// scan delivers the events in a stretch of the log.
func (p *pass) scan(ctx context.Context, after, until uint64) error {
	var events []codec.Event
	var last bus.Offset
	began := time.Now()
	err := p.log.Scan(ctx, p.bus.AllEvents(), after+1, until, func(m bus.Message) error {
		events, last = decode(events, m), m.Offset
		p.mu.Lock()
		defer p.mu.Unlock()
		p.deliver(events)
		if m.StreamSeq < until && time.Since(began) > passTime {
			return errOutOfTime
		}
		return nil
	})
	if err != nil {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.floor = last.StreamSeq
		for _, c := range p.calls {
			c.skipTo(last)
		}
	}
	return err
}
