package ask

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/fragpack/fragpack/internal/broker/bus"
)

// clockSkew allows for the clocks of two servers.
const clockSkew = time.Second

// locate finds where in the log each call's events can begin, and ends the calls whose place is lost.
func (p *pass) locate(ctx context.Context) error {
	info := p.log.Opened()
	busIsAhead := time.Until(info.TimeStamp)
	if info.State.FirstSeq > 1 {
		p.reach = info.State.FirstTime.Add(-busIsAhead)
	}
	since, arrival := info.TimeStamp, uint64(math.MaxUint64)
	var unlocated []*call
	unverified := map[bus.Offset][]*call{} // places from before the bus may have restarted
	p.mu.Lock()
	for _, c := range p.calls {
		firstTry := c.unverifiedSince.Add(busIsAhead)
		switch after := c.receipt.After; {
		case c.receipt.Located:
			if after.Time != 0 && after.Time < p.steady.Add(busIsAhead+clockSkew).UnixNano() {
				unverified[after] = append(unverified[after], c)
			}
			continue
		case c.receipt.Arrival != 0:
			arrival = min(arrival, c.receipt.Arrival)
		case firstTry.Before(since):
			since = firstTry
		}
		unlocated = append(unlocated, c)
	}
	p.mu.Unlock()

	for offset, calls := range unverified {
		if err := p.log.Check(ctx, offset); errors.Is(err, bus.ErrRewound) {
			p.fail(calls, fmt.Errorf("%w: %w", ErrGone, err))
		} else if err != nil {
			return err
		}
	}
	if len(unlocated) == 0 {
		return nil
	}
	after, err := p.offsetBefore(ctx, since, arrival)
	if err != nil {
		return err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, c := range unlocated {
		if !c.receipt.Located { // a further try may have brought a receipt
			c.receipt.After, c.receipt.Located = after, true
		}
	}
	return nil
}

// offsetBefore returns an offset in the log that is before a moment of the bus's clock, and before every event of
// an arrival. For that it looks ever further back for a commit of an earlier arrival, whose stamp is then early enough.
func (p *pass) offsetBefore(ctx context.Context, since time.Time, arrival uint64) (bus.Offset, error) {
	info := p.log.Opened()
	if arrival != math.MaxUint64 {
		stamp := info.State.FirstTime
		for age := time.Second; info.State.Msgs > 0 && info.TimeStamp.Add(-age).After(stamp); age *= 2 {
			commit, err := p.log.CommitSince(ctx, info, info.TimeStamp.Add(-age))
			if err != nil {
				return bus.Offset{}, err
			}
			if at := time.Unix(0, commit.Position.Stamp); commit.Position.Arrival < arrival && at.After(stamp) {
				stamp = at
			}
		}
		if stamp.Before(since) {
			since = stamp
		}
	}
	first, err := p.log.FirstSince(ctx, info, since.Add(-clockSkew))
	switch first {
	case 0:
		return bus.End(info), err
	case info.State.FirstSeq:
		return bus.Offset{}, err // whatever was trimmed may have held the events
	}
	return bus.Offset{StreamSeq: first - 1}, err
}

func (r *Relay) fail(calls []*call, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, c := range calls {
		r.end(c, err)
	}
}
