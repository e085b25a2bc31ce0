package membership

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/fragpack/fragpack/internal/broker/bus"
)

// The server knows at once that a killed worker's connection is gone, and answers a request
// that nobody listens to with "no responders". So each member listens on a subject of its own,
// and keeps sending requests to that of the next member by name. Nobody replies: silence
// means that the connection is still there, and then the lease decides.

const (
	probeInterval = 100 * time.Millisecond
	// A member is evicted when two probes in a row find nobody. The second comes this soon.
	recheckDelay = 20 * time.Millisecond
	// evictionRest keeps a broken route between two servers from evicting a member again and again.
	evictionRest = time.Minute
)

// Prober finds members whose connection is gone. It belongs to the member's goroutine.
type Prober struct {
	// Due says when to call Probe.
	Due <-chan time.Time
	// Misses carries the server's "no responders", which the caller hands to NoteMiss.
	Misses <-chan *nats.Msg

	token   string // empty if the connection may not take part
	inbox   string
	subs    []*nats.Subscription
	missed  map[string]time.Time // by token: the latest miss
	evicted map[string]time.Time // by token
}

// probeSubject lies among the owners' subjects, so that a worker needs no further right.
func probeSubject(b *bus.Bus, token string) string { return b.Subject("owner", token, "alive") }

// StartProbes has the member probe another and be probed. If the connection lacks the
// permissions, it returns [nats.ErrPermissionViolation], and the member has only its lease.
func (m *Member) StartProbes(ctx context.Context) error {
	token, misses := "member-"+rand.Text()[:10], make(chan *nats.Msg, 64)
	m.inbox, m.Misses = m.bus.Conn.NewInbox()+".", misses
	m.missed, m.evicted = map[string]time.Time{}, map[string]time.Time{}
	subject := probeSubject(m.bus, token)
	err := m.bus.CheckPermission(ctx, subject, func() error {
		listening, listenErr := m.bus.Conn.Subscribe(subject, func(*nats.Msg) {})
		hearing, hearErr := m.bus.Conn.ChanSubscribe(m.inbox+"*", misses)
		m.subs = []*nats.Subscription{listening, hearing}
		return errors.Join(listenErr, hearErr, m.bus.Conn.Publish(subject, nil))
	})
	if err == nil {
		m.token = token
	}
	return err
}

// targets returns the members after this one, up to the first that holds its lease. So
// the cost of a deployment's probes grows only in step with its workers.
func (m *Member) targets() (records []*Record) {
	if m.token == "" {
		return nil
	}
	nodes := slices.Sorted(maps.Keys(m.records))
	me, _ := slices.BinarySearch(nodes, m.node)
	for _, node := range slices.Concat(nodes[me:], nodes[:me]) {
		if r := m.records[node]; node != m.node && r.Probe != "" {
			records = append(records, r)
			if m.alive(r) {
				break
			}
		}
	}
	return records
}

// Probe sends each target a request.
func (m *Member) Probe() {
	m.Due = nil // until a record comes, if there is no target
	for _, r := range m.targets() {
		// After a failure the connection is gone, which ends this member too.
		_ = m.bus.Conn.PublishRequest(probeSubject(m.bus, r.Probe), m.inbox+r.Probe, nil)
		m.Due = time.After(probeInterval)
	}
}

// NoteMiss takes in one of Misses. It returns the name of the member that it has evicted, if any.
func (m *Member) NoteMiss(ctx context.Context, miss *nats.Msg) (evicted string, err error) {
	maps.DeleteFunc(m.missed, func(_ string, at time.Time) bool { return time.Since(at) > Heartbeat })
	maps.DeleteFunc(m.evicted, func(_ string, at time.Time) bool { return time.Since(at) > evictionRest })
	token, targets := strings.TrimPrefix(miss.Subject, m.inbox), m.targets()
	i := slices.IndexFunc(targets, func(r *Record) bool { return r.Probe == token })
	if i < 0 || miss.Header.Get("Status") != "503" || !m.evicted[token].IsZero() {
		return "", nil
	}
	if m.missed[token].IsZero() {
		m.missed[token], m.Due = time.Now(), time.After(recheckDelay)
		return "", nil
	}
	// The revision spares a worker that has come back under the same name. A record that
	// has aged out of the bucket has none.
	target, revision := targets[i], targets[i].revision
	if m.now.Sub(target.seen) > planRefresh {
		revision = 0
	}
	ctx, cancel := context.WithTimeout(ctx, 2*Heartbeat)
	defer cancel()
	switch err := m.kv.Delete(ctx, memberKey+target.Node, jetstream.LastRevision(revision)); {
	case bus.IsRefused(err):
		return "", nil
	case err != nil:
		m.evicted[token] = time.Now().Add(Lease - evictionRest) // each try would hold up the member's own renewals
		return "", fmt.Errorf("evict %s: %w", target.Node, err)
	}
	m.evicted[token] = time.Now()
	return target.Node, nil
}

// IsGone reports whether the server says that a worker's connection is gone.
func IsGone(ctx context.Context, b *bus.Bus, r *Record) bool {
	if r.Probe == "" {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, Heartbeat)
	defer cancel()
	_, err := b.Conn.RequestWithContext(ctx, probeSubject(b, r.Probe), nil)
	return errors.Is(err, nats.ErrNoResponders)
}
