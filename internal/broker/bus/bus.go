// Package bus is the transport that workers and clients share: the names of a
// namespace's subjects and streams, ordered reading, and fenced writing.
package bus

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/internal/core"
)

// Timeout bounds one exchange with the server. It is short because a stream that is
// electing a leader drops requests and sends no error.
const Timeout = 3 * time.Second

const (
	maxFrameBytes = 256 << 10
	// frameSlack covers headers, and the record that takes a frame over its limit.
	frameSlack = 16 << 10
	// LeastPayload is the smallest max_payload that a server may have.
	LeastPayload = 4 * frameSlack
)

// Name is a stream's or a bucket's name, less the namespace.
type Name string

// The streams and buckets of a namespace.
const (
	Arrivals    Name = "arrivals"
	Classes     Name = "classes"
	Assignments Name = "assignments"
	Snapshots   Name = "snapshots"

	State      Name = "state"   // bucket: settings and the lists of snapshots
	Membership Name = "roster"  // bucket: workers and their duties
	Cursors    Name = "cursors" // bucket: durable consumers
)

// IsBucket reports whether the name is that of a key-value bucket.
func (n Name) IsBucket() bool { return n == State || n == Membership || n == Cursors }

var (
	// ErrNoDeployment means that no worker has ever started in the namespace.
	ErrNoDeployment = errors.New("no deployment")
	// ErrMissing means that a deployment lacks one of its streams or buckets.
	ErrMissing = errors.New("the deployment has lost a stream")
)

// Missing returns the ErrMissing of a stream.
func Missing(stream string) error {
	return fmt.Errorf("%w: %s does not exist; put it back, or remove the namespace and restore a backup",
		ErrMissing, stream)
}

// Bus is one namespace on one connection.
type Bus struct {
	Conn      *nats.Conn
	JS        jetstream.JetStream
	Namespace string
	Domain    string // of JetStream; empty for that of the server that Conn is on
	// OnForeign, if it is set before the bus is used, hears of each message on the
	// workers' subjects that is passed over. It may hear of one several times.
	OnForeign func(Message)
	Queueing  Queueing

	ackDomain     atomic.Pointer[string] // that acks must come from; nil for any
	foreignStream atomic.Pointer[string] // the latest stream to ack in the place of ours
	lacksTierOne  atomic.Bool            // the account allows no consumer with one replica
	isAlone       atomic.Bool            // its server was last found to be cut off
	outage        atomic.Pointer[outage]
	connected     atomic.Pointer[connection]
	lastExchange  atomic.Pointer[exchange] // of the JetStream API
	clockAhead    atomic.Int64             // of this process's, in nanoseconds
	interrupted   atomic.Int64             // when a reader last lost its consumer, in Unix nanoseconds
}

// New returns the namespace's view of a connection.
func New(conn *nats.Conn, namespace, domain string) (*Bus, error) {
	if namespace == "" || strings.ContainsAny(namespace, ".*> \t\r\n/\\") {
		return nil, fmt.Errorf("namespace %q is not a single subject token", namespace)
	}
	if strings.ContainsAny(domain, ".*> \t\r\n") {
		return nil, fmt.Errorf("JetStream domain %q is not a single subject token", domain)
	}
	b := &Bus{Conn: conn, Namespace: namespace, Domain: domain}
	b.connected.Store(&connection{since: time.Now()})
	var err error
	if domain == "" {
		b.JS, err = jetstream.New(conn, jetstream.WithDefaultTimeout(Timeout))
	} else {
		b.JS, err = jetstream.NewWithDomain(conn, domain, jetstream.WithDefaultTimeout(Timeout))
		b.ExpectDomain(domain)
	}
	if err != nil {
		return nil, fmt.Errorf("open JetStream: %w", err)
	}
	b.JS = boundedJetStream{b.JS}
	return b, nil
}

// Name returns the full name of a stream or bucket.
func (b *Bus) Name(name Name) string { return b.Namespace + "_" + string(name) }

// StreamName returns the full name of a stream, or of the stream under a bucket.
func (b *Bus) StreamName(name Name) string {
	if name.IsBucket() {
		return "KV_" + b.Name(name)
	}
	return b.Name(name)
}

// Subject joins tokens under the namespace.
func (b *Bus) Subject(tokens ...string) string { return b.Namespace + "." + strings.Join(tokens, ".") }

// ClassSubject returns the subject of a class's requests.
func (b *Bus) ClassSubject(c core.Class) string {
	if c == core.Invalid {
		return b.Subject("class", c.String())
	}
	return classes.Subject(b.Namespace, int(c))
}

// EventSubject returns the subject of a class's events.
func (b *Bus) EventSubject(c core.Class) string {
	if c == core.Invalid {
		return b.Subject("assignments", c.String())
	}
	return classes.AssignmentsSubject(b.Namespace, int(c))
}

// TickSubject returns the subject of ticks. They share the arrivals stream, but
// not its subject, so that a worker needs no permission to publish requests.
func (b *Bus) TickSubject() string { return b.Subject("tick") }

// AllEvents returns the subject that matches the events of every class.
func (b *Bus) AllEvents() string { return b.Subject("assignments", "*") }

// The last tokens of the subjects on which the owner of a class listens.
const (
	OwnerLookup   = "lookup"
	OwnerSnapshot = "snapshot"
)

// OwnerSubject returns the subject on which a class's owner hears one kind of query.
func (b *Bus) OwnerSubject(c core.Class, query string) string {
	return b.Subject("owner", c.String(), query)
}

// FrameBytes returns the size at which a frame must be closed.
func (b *Bus) FrameBytes() int { return min(maxFrameBytes, b.FetchableBytes()-frameSlack) }

// FetchableBytes returns the size of the largest message that the JetStream API can
// return. It does so in base64, and a reply over max_payload breaks a leaf node's link.
func (b *Bus) FetchableBytes() int {
	const envelope = 1 << 10
	return max(int(b.Conn.MaxPayload()), LeastPayload)/4*3 - envelope
}

// NoteForeign tells OnForeign of a message.
func (b *Bus) NoteForeign(m Message) {
	if b.OnForeign != nil {
		b.OnForeign(m)
	}
}

// Bucket opens one of the namespace's key-value buckets.
func (b *Bus) Bucket(ctx context.Context, name Name) (jetstream.KeyValue, error) {
	permissions := b.Watch()
	kv, err := b.JS.KeyValue(ctx, b.Name(name))
	return kv, b.Explain(b.Name(name), permissions.OrDenial(b.Name(name), err))
}

// Explain names the likely cause of a failure to reach a stream or bucket.
func (b *Bus) Explain(name string, err error) error {
	const unavailable, offline = 10008, 10118
	isSilent := errors.Is(err, context.DeadlineExceeded) || errors.Is(err, nats.ErrNoResponders)
	switch {
	case err == nil:
		return nil
	case HasCode(err, unavailable, offline), isSilent && b.Domain == "" && b.Conn.ConnectedClusterName() != "":
		err = fmt.Errorf("the NATS cluster's JetStream does not answer; if that lasts, it is off or has no quorum, "+
			"so start or reconnect its servers (%w)", err)
	case errors.Is(err, jetstream.ErrStreamNotFound), errors.Is(err, jetstream.ErrBucketNotFound):
		return fmt.Errorf("%w in namespace %q on this bus: it has no %s", ErrNoDeployment, b.Namespace, name)
	case errors.Is(err, nats.ErrReconnectBufExceeded): // the library's word for a connection that queues nothing
		err = fmt.Errorf("the connection to the bus is down (%w)", err)
	case errors.Is(err, nats.ErrNoResponders) && b.Domain != "":
		err = fmt.Errorf("JetStream domain %q does not answer; is that its name, and is it linked to this server? (%w)",
			b.Domain, err)
	case errors.Is(err, nats.ErrNoResponders):
		err = fmt.Errorf("JetStream does not answer; is it enabled on this server, or in another domain? "+
			"A server also turns it off when its disk is full (%w)", err)
	}
	return fmt.Errorf("open %s: %w", name, err)
}

// NewMessage returns a message with one header.
func NewMessage(subject, key, value string, data []byte) *nats.Msg {
	return &nats.Msg{Subject: subject, Header: nats.Header{key: {value}}, Data: data}
}
