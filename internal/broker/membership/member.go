package membership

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
	"github.com/fragpack/fragpack/internal/core"
)

const (
	// grace is how long a worker waits before it evicts others, after it or the bus was
	// away. They need that time to renew their own leases.
	grace = 3 * Heartbeat
	// planRefresh keeps the plan from ageing out of its bucket.
	planRefresh = 20 * time.Second
)

// ErrNameTaken means that another live worker has this one's name.
var ErrNameTaken = errors.New("another worker is running with this node name; give each its own --node")

// Member is one worker's handle on the membership bucket. It is not safe for concurrent use.
type Member struct {
	View
	// Entries carries the bucket's changes, which the caller hands to Apply.
	Entries *bus.Reader
	Prober

	departures   departures
	bus          *bus.Bus
	kv           jetstream.KeyValue
	prefix       string
	node         string
	started      time.Time
	lastRenewed  time.Time // when this worker's latest record was stored
	renewedSince time.Time // since when its records have come without a pause
	proposed     uint64    // the revision that its latest plan was stored at
	deaf         bool      // nothing has been heard since a renewal went unanswered
}

// Join starts to follow the bucket. The worker becomes a member with its first Renew.
func Join(ctx context.Context, b *bus.Bus, node string, started time.Time) (*Member, error) {
	kv, err := b.Bucket(ctx, bus.Membership)
	if err != nil {
		return nil, err
	}
	stream, prefix, err := b.BucketStream(ctx, bus.Membership)
	if err != nil {
		return nil, err
	}
	// The library's watcher takes ten seconds to notice a lost server, which is
	// several leases.
	return &Member{
		Entries: stream.Read(ctx, prefix+">", bus.Offset{}), bus: b,
		kv: kv, prefix: prefix, node: node, started: started,
	}, nil
}

// Close stops following the bucket, and listening for probes.
func (m *Member) Close() {
	m.Entries.Close()
	for _, sub := range m.subs {
		_ = sub.Unsubscribe() // fails only if the connection is gone
	}
}

// HasSeenItself reports whether the view has caught up with the worker's own record.
func (m *Member) HasSeenItself() bool { return !m.lastRenewed.IsZero() }

// Apply takes in one of Entries. Another worker's routine renewal is no news. To act on each would cost
// the deployment its duties times the square of its workers, and each worker acts on its own renewals.
func (m *Member) Apply(entry bus.Message) (isNews bool, err error) {
	if err := checkVersion(entry); err != nil {
		return false, err
	}
	if written := time.Unix(0, entry.Time); written.Before(m.now) {
		m.shiftClockBack(m.now.Sub(written))
	}
	key := strings.TrimPrefix(entry.Subject, m.prefix)
	before := m.records[strings.TrimPrefix(key, memberKey)]
	record := m.apply(key, entry)
	m.deaf = false
	if m.Due == nil {
		m.Probe()
	}
	switch {
	case record == nil || record.Node != m.node:
	case record.Started.Equal(m.started):
		if record.seen.Sub(m.lastRenewed) > Lease/2 {
			m.renewedSince = record.seen
		}
		m.lastRenewed = record.seen
	case m.HasSeenItself() && record.Started.Before(m.started):
		return false, fmt.Errorf("%q: %w", m.node, ErrNameTaken)
	}
	return record == nil || record.Node == m.node || !record.repeats(before), nil
}

// shiftClockBack follows the bus's clock when it steps back, as it may under a new leader.
func (m *Member) shiftClockBack(step time.Duration) {
	for _, t := range []*time.Time{&m.now, &m.lastRenewed, &m.renewedSince, &m.planWritten} {
		if !t.IsZero() {
			*t = t.Add(-step)
		}
	}
	for _, record := range m.records {
		record.seen = record.seen.Add(-step)
	}
}

// Renew writes the worker's record, which extends its lease. A worker that can send but
// hears nothing must lose its lease, so after a write with no answer it first needs a sign of life.
func (m *Member) Renew(ctx context.Context, me Record) error {
	ctx, cancel := context.WithTimeout(ctx, 2*Heartbeat)
	defer cancel()
	me.Version, me.Format = max(me.Version, version), core.Format
	me.Node, me.Started, me.Probe = m.node, m.started, m.token
	me.Departures = m.departures.update(m.Members(), m.now)
	for _, other := range m.Lapsed() {
		me.Silent = append(me.Silent, other.Node)
	}
	data, err := json.Marshal(me, jsontext.AllowInvalidUTF8(true)) // a problem's text may be cut anywhere
	if err == nil && m.deaf {
		err = m.bus.Ping(ctx)
	}
	if err == nil {
		_, err = m.kv.Put(ctx, memberKey+m.node, data)
	}
	m.deaf = err != nil
	if err != nil {
		return fmt.Errorf("renew the lease: %w", err)
	}
	return nil
}

// Revise stores a better plan, if there is one. To lose the race for that is no error.
func (m *Member) Revise(ctx context.Context) error {
	if !m.HasSeenItself() || m.proposed > m.planRevision || m.now.Sub(m.lastRenewed) > Lease/2 {
		return nil // the view is behind
	}
	next := m.revise(m.now.Sub(m.renewedSince) >= grace)
	age := m.now.Sub(m.planWritten)
	if maps.Equal(next.Owners, m.Plan.Owners) && slices.Equal(next.Members, m.Plan.Members) && age < planRefresh {
		return nil
	}
	data, err := json.Marshal(next)
	if err != nil {
		return fmt.Errorf("encode the plan: %w", err)
	}
	ctx, cancel := context.WithTimeout(ctx, 2*Heartbeat)
	defer cancel()
	revision, err := m.kv.Update(ctx, planKey, data, m.planRevision)
	if bus.IsRefused(err) && age > planRefresh {
		revision, err = m.kv.Update(ctx, planKey, data, 0) // it may have aged out, which no entry announces
	}
	m.proposed = revision
	if err != nil && !bus.IsRefused(err) {
		return fmt.Errorf("store the plan: %w", err)
	}
	return nil
}

// Leave ends the lease at once.
func (m *Member) Leave(ctx context.Context) error {
	if err := m.kv.Delete(ctx, memberKey+m.node); err != nil {
		return fmt.Errorf("give up the lease: %w", err)
	}
	return nil
}
