package bus

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// A leaf node's link carries a namespace's subjects, but not the JetStream API. So
// a stream in another domain can hear a message, and answer before the right one.

// ack is a stream's reply to a message.
type ack struct {
	Result
	stream, domain []byte
}

func readAck(reply *nats.Msg) (a ack) {
	if len(reply.Data) == 0 && reply.Header.Get("Status") == "503" {
		return ack{Result: Result{Err: jetstream.ErrNoStreamResponse}}
	}
	// The usual ack is {"stream":"name","seq":7}, or {"stream":"name","domain":"hub","seq":7}.
	if rest, ok := bytes.CutPrefix(reply.Data, []byte(`{"stream":"`)); ok {
		names, digits, _ := bytes.Cut(rest, []byte(`","seq":`))
		a.stream, a.domain, _ = bytes.Cut(names, []byte(`","domain":"`))
		if streamSeq, err := strconv.ParseUint(string(bytes.TrimSuffix(digits, []byte("}"))), 10, 64); err == nil {
			a.StreamSeq = streamSeq
			return a
		}
	}
	var fields struct {
		apiReply
		jetstream.PubAck
	}
	if json.Unmarshal(reply.Data, &fields) != nil {
		return ack{}
	}
	a = ack{Result{fields.Sequence, fields.Duplicate, nil}, []byte(fields.Stream), []byte(fields.Domain)}
	if fields.Error != nil {
		a.Result = Result{Err: fields.Error}
	}
	return a
}

// streamsByToken finds a subject's stream from its second token.
var streamsByToken = map[string]Name{
	"arrivals": Arrivals, "tick": Arrivals, "class": Classes, "checkpoint": Classes,
	"assignments": Assignments, "snapshot": Snapshots,
}

// isOurs reports whether an ack is from the stream that should store a subject. A
// refusal names no domain, and is believed: it costs only another try.
func (b *Bus) isOurs(a ack, subject string) bool {
	if a.Err != nil && len(a.stream) == 0 {
		return true
	}
	token, _, _ := strings.Cut(strings.TrimPrefix(subject, b.Namespace+"."), ".")
	domain := b.ackDomain.Load()
	return string(a.stream) == b.Name(streamsByToken[token]) &&
		(a.Err != nil || domain == nil || string(a.domain) == *domain)
}

// ExpectDomain makes publishers ignore the acks of any other JetStream domain.
func (b *Bus) ExpectDomain(domain string) { b.ackDomain.Store(&domain) }

func (b *Bus) noteForeignStream(a ack) string {
	other := fmt.Sprintf("stream %q", a.stream)
	if len(a.domain) > 0 {
		other += fmt.Sprintf(" of JetStream domain %q", a.domain)
	}
	b.foreignStream.Store(&other)
	return other
}

// TakeForeignStream describes a foreign stream that has acked since the last call, or returns "".
func (b *Bus) TakeForeignStream() string {
	if other := b.foreignStream.Swap(nil); other != nil {
		return *other
	}
	return ""
}

// WhoStores returns the name of a stream, in any domain, that would store the
// partitioner's checkpoints, or "" if none answers. It stores nothing.
func (b *Bus) WhoStores(ctx context.Context) (stream string, err error) {
	ctx, cancel := context.WithTimeout(ctx, time.Second) // reached only if somebody merely listens
	defer cancel()
	replies, err := b.Conn.SubscribeSync(b.Conn.NewInbox())
	if err != nil {
		return "", err
	}
	// Fails only if the connection is gone.
	defer func() { _ = replies.Unsubscribe() }()
	probe := NewMessage(b.Subject("checkpoint"), jetstream.ExpectedStreamHeader, "-", nil) // which every stream refuses
	probe.Reply = replies.Subject
	for err = b.Conn.PublishMsg(probe); err == nil && stream == ""; {
		var reply *nats.Msg
		reply, err = replies.NextMsgWithContext(ctx)
		if err == nil {
			stream = string(readAck(reply).stream)
		}
	}
	if errors.Is(err, nats.ErrNoResponders) || errors.Is(err, context.DeadlineExceeded) {
		return "", nil
	}
	return stream, err
}
