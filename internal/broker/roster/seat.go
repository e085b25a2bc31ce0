package roster

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/fragpack/fragpack/internal/broker/bus"
)

const (
	// grace gives the others time to be heard after the bus or this worker was away.
	grace = 3 * Beat
	// planRefresh keeps the plan from ageing out of its bucket.
	planRefresh = 20 * time.Second
)

// ErrNameTaken means that another live worker has this one's name.
var ErrNameTaken = errors.New("another worker is running with this node name; give each its own --node")

// Seat is one worker's place on the roster. It is not safe for concurrent use.
type Seat struct {
	View
	// Entries carries the roster's changes, which the caller hands to Apply.
	Entries *bus.Reader

	kv      jetstream.KeyValue
	prefix  string
	node    string
	started time.Time
	heard   time.Time // when this worker's latest record was stored
	steady  time.Time // since when its records have come without a pause
	tried   uint64    // the revision that its latest plan was stored at
}

// Join starts to follow the roster. The worker appears on it with its first Renew.
func Join(ctx context.Context, b *bus.Bus, node string, started time.Time) (*Seat, error) {
	kv, err := b.Bucket(ctx, bus.Roster)
	if err != nil {
		return nil, err
	}
	stream, prefix, err := b.BucketStream(ctx, bus.Roster)
	if err != nil {
		return nil, err
	}
	// The library's watcher takes ten seconds to notice a lost server, which is
	// several leases.
	return &Seat{Entries: stream.Read(ctx, prefix+">", bus.Mark{}), kv: kv, prefix: prefix, node: node, started: started}, nil
}

// Seated reports whether the view has caught up with the worker's own record.
func (s *Seat) Seated() bool { return !s.heard.IsZero() }

// Apply takes in one of Entries.
func (s *Seat) Apply(entry bus.Message) error {
	if written := time.Unix(0, entry.Time); written.Before(s.now) {
		s.turnBack(s.now.Sub(written))
	}
	m := s.apply(strings.TrimPrefix(entry.Subject, s.prefix), entry)
	switch {
	case m == nil || m.Node != s.node:
	case m.Started.Equal(s.started):
		if m.seen.Sub(s.heard) > Lease/2 {
			s.steady = m.seen
		}
		s.heard = m.seen
	case s.Seated() && m.Started.Before(s.started):
		return fmt.Errorf("%q: %w", s.node, ErrNameTaken)
	}
	return nil
}

// turnBack follows the bus's clock when it steps back, as it may under a new leader.
func (s *Seat) turnBack(step time.Duration) {
	for _, t := range []*time.Time{&s.now, &s.heard, &s.steady, &s.planWritten} {
		if !t.IsZero() {
			*t = t.Add(-step)
		}
	}
	for _, m := range s.members {
		m.seen = m.seen.Add(-step)
	}
}

// Renew stores the worker's record, which extends its lease.
func (s *Seat) Renew(ctx context.Context, me Member) error {
	me.Version, me.Node, me.Started = version, s.node, s.started
	data, err := json.Marshal(me, jsontext.AllowInvalidUTF8(true)) // a problem's text may be cut anywhere
	if err == nil {
		ctx, cancel := context.WithTimeout(ctx, 2*Beat)
		defer cancel()
		_, err = s.kv.Put(ctx, memberKey+s.node, data)
	}
	if err != nil {
		return fmt.Errorf("renew the lease: %w", err)
	}
	return nil
}

// Revise stores a better plan, if there is one. To lose the race for that is no error.
func (s *Seat) Revise(ctx context.Context) error {
	if !s.Seated() || s.tried > s.planRevision || s.now.Sub(s.heard) > Lease/2 {
		return nil // the view is behind
	}
	next := s.revise(s.now.Sub(s.steady) >= grace)
	age := s.now.Sub(s.planWritten)
	if maps.Equal(next.Owners, s.Plan.Owners) && slices.Equal(next.Members, s.Plan.Members) && age < planRefresh {
		return nil
	}
	data, err := json.Marshal(next)
	if err != nil {
		return fmt.Errorf("encode the plan: %w", err)
	}
	ctx, cancel := context.WithTimeout(ctx, 2*Beat)
	defer cancel()
	revision, err := s.kv.Update(ctx, planKey, data, s.planRevision)
	if bus.IsRefused(err) && age > planRefresh {
		revision, err = s.kv.Update(ctx, planKey, data, 0) // it may have aged out, which no entry announces
	}
	if s.tried = revision; err != nil && !bus.IsRefused(err) {
		return fmt.Errorf("store the plan: %w", err)
	}
	return nil
}

// Leave ends the lease at once.
func (s *Seat) Leave(ctx context.Context) error {
	if err := s.kv.Delete(ctx, memberKey+s.node); err != nil {
		return fmt.Errorf("give up the lease: %w", err)
	}
	return nil
}
