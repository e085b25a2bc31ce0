package bus

import (
	"bytes"
	"cmp"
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

// Publisher stores messages, some at a time, and waits for their acks. It is
// not safe for concurrent use.
//
// The client library's asynchronous publish spends a timer, a fresh subject and
// a JSON decode on every message, which is a tenth of all the work when messages
// are small. Here one timer and one set of subjects serve every call.
type Publisher struct {
	conn    *nats.Conn
	sub     *nats.Subscription // nil after Close; the next call subscribes again
	acks    chan *nats.Msg
	replies []string // the reply subject for each message of a call
	results []Result
	timer   *time.Timer
}

// Result is what became of one message. After an error it may be stored all the same.
type Result struct {
	StreamSeq uint64
	Duplicate bool // the stream already had its Nats-Msg-Id, at StreamSeq
	Err       error
}

// NewPublisher returns a publisher, which must be closed.
func (b *Bus) NewPublisher() *Publisher {
	return &Publisher{conn: b.Conn, timer: time.NewTimer(Timeout)}
}

// Close stops listening for acks. The publisher can be used again.
func (p *Publisher) Close() {
	p.timer.Stop()
	if p.sub != nil {
		_ = p.sub.Unsubscribe() // fails only if the connection is gone
		p.sub = nil
	}
}

func (p *Publisher) listen(messages int) (err error) {
	if p.sub != nil && messages <= len(p.replies) {
		return nil
	}
	p.Close()
	inbox := p.conn.NewInbox() + "."
	p.replies = make([]string, max(2*messages-1, len(p.replies)))
	for i := range p.replies {
		p.replies[i] = inbox + strconv.Itoa(i)
	}
	p.acks = make(chan *nats.Msg, len(p.replies))
	p.sub, err = p.conn.ChanSubscribe(inbox+"*", p.acks)
	return err
}

// Store tries each message once. The results are valid until the next call.
func (p *Publisher) Store(ctx context.Context, messages ...*nats.Msg) []Result {
	p.results = append(p.results[:0], make([]Result, len(messages))...)
	err := errors.Join(ctx.Err(), p.listen(len(messages)))
	sent := 0
	for err == nil && sent < len(messages) {
		messages[sent].Reply = p.replies[sent]
		err = p.conn.PublishMsg(messages[sent])
		if err == nil {
			sent++
		} else if errors.Is(err, nats.ErrReconnectBufExceeded) {
			err = nats.ErrConnectionReconnecting
		}
	}
	if waitErr := p.await(ctx, sent); waitErr != nil {
		err = waitErr
		p.Close() // a late ack must not pass for that of a later message
	}
	for i := range p.results {
		r := &p.results[i]
		if r.StreamSeq == 0 {
			r.Err = fmt.Errorf("write to %s: %w", messages[i].Subject, cmp.Or(r.Err, err))
		}
	}
	return p.results
}

func (p *Publisher) await(ctx context.Context, outstanding int) error {
	p.timer.Reset(Timeout)
	defer p.timer.Stop()
	for outstanding > 0 {
		select {
		case ack := <-p.acks:
			place, err := strconv.Atoi(ack.Subject[strings.LastIndexByte(ack.Subject, '.')+1:])
			// Anyone who subscribes to the subject may reply too, and is ignored.
			if result := readAck(ack); err == nil && place < len(p.results) && p.results[place] == (Result{}) && result != (Result{}) {
				p.results[place] = result
				outstanding--
			}
		case <-p.timer.C:
			return nats.ErrTimeout
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

func readAck(ack *nats.Msg) (r Result) {
	if len(ack.Data) == 0 && ack.Header.Get("Status") == "503" {
		return Result{Err: jetstream.ErrNoStreamResponse}
	}
	// The usual ack is {"stream":"name","seq":7}.
	if _, digits, ok := bytes.Cut(ack.Data, []byte(`,"seq":`)); ok && bytes.HasPrefix(ack.Data, []byte(`{"stream":`)) {
		if streamSeq, err := strconv.ParseUint(string(bytes.TrimSuffix(digits, []byte("}"))), 10, 64); err == nil {
			return Result{StreamSeq: streamSeq}
		}
	}
	var reply struct {
		apiReply
		StreamSeq uint64 `json:"seq"`
		Duplicate bool   `json:"duplicate"`
	}
	if json.Unmarshal(ack.Data, &reply) == nil && reply.Error != nil {
		return Result{Err: reply.Error}
	}
	return Result{StreamSeq: reply.StreamSeq, Duplicate: reply.Duplicate}
}

// Append tries once to store a message, provided that the last one on its
// subject has the sequence fence. It returns the new message's sequence.
func (p *Publisher) Append(ctx context.Context, msg *nats.Msg, fence uint64) (uint64, error) {
	if msg.Header == nil {
		msg.Header = nats.Header{}
	}
	msg.Header.Set(jetstream.ExpectedLastSubjSeqHeader, strconv.FormatUint(fence, 10))
	result := p.Store(ctx, msg)[0]
	return result.StreamSeq, result.Err
}
