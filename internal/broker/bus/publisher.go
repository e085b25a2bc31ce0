package bus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// Publisher writes messages, some at a time, and waits for their acks. It is
// not safe for concurrent use.
//
// The client library's asynchronous publish spends a timer and a JSON decode on
// every message, which counts when messages are small. Here one timer serves every call.
//
// No reply subject is used twice. A stream's new leader acks again what the old one had
// acked last, and that must not pass for the ack of a later message, which may be lost.
// Reuse would give 30% more with one request a message, and at most 3% otherwise.
type Publisher struct {
	bus     *Bus
	sub     *nats.Subscription // nil after Close; the next call subscribes again
	acks    chan *nats.Msg
	inbox   string // a reply subject is this and the message's number
	count   int    // the number of the next message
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
	return &Publisher{bus: b, timer: time.NewTimer(Timeout)}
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
	// A full channel drops replies, and others may answer a message beside its stream.
	const answersEach = 8
	if p.sub != nil && answersEach*messages <= cap(p.acks) {
		return nil
	}
	p.Close()
	p.inbox = p.bus.Conn.NewInbox() + "."
	p.acks = make(chan *nats.Msg, max(answersEach*(2*messages-1), cap(p.acks)))
	p.sub, err = p.bus.Conn.ChanSubscribe(p.inbox+"*", p.acks)
	return err
}

// Write tries each message once. The results are valid until the next call.
func (p *Publisher) Write(ctx context.Context, messages ...*nats.Msg) []Result {
	p.results = append(p.results[:0], make([]Result, len(messages))...)
	permissions := p.bus.Watch()
	err := errors.Join(ctx.Err(), p.listen(len(messages)))
	first, sent, began := p.count, 0, time.Now()
	for err == nil && sent < len(messages) {
		messages[sent].Reply = p.inbox + strconv.Itoa(p.count)
		p.count++
		err = p.bus.Conn.PublishMsg(messages[sent])
		if err == nil {
			sent++
		} else if errors.Is(err, nats.ErrReconnectBufExceeded) {
			err = nats.ErrConnectionReconnecting
		}
	}
	if waitErr := p.await(ctx, first, messages[:sent]); waitErr != nil {
		err = waitErr
		p.Close() // if the subscription was denied, the next call learns that anew
	} else if err == nil {
		p.bus.Queueing.note(began)
	}
	for i := range p.results {
		r := &p.results[i]
		if r.StreamSeq == 0 {
			subject := messages[i].Subject
			r.Err = fmt.Errorf("write to %s: %w", subject, cmp.Or(r.Err, permissions.OrDenial(subject, err)))
		}
	}
	return p.results
}

func (p *Publisher) await(ctx context.Context, first int, sent []*nats.Msg) error {
	p.timer.Reset(Timeout)
	defer p.timer.Stop()
	timeout := nats.ErrTimeout
	for outstanding := len(sent); outstanding > 0; {
		select {
		case reply := <-p.acks:
			number, err := strconv.Atoi(strings.TrimPrefix(reply.Subject, p.inbox))
			place, ack := number-first, readAck(reply)
			switch {
			case place < 0: // it is for an earlier call
			case err != nil, place >= len(sent), ack.Result == Result{}: // anyone who subscribes to the subject may reply
			case !p.bus.isOurs(ack, sent[place].Subject):
				timeout = fmt.Errorf("%w: only %s answered", nats.ErrTimeout, p.bus.noteForeignStream(ack))
			case p.results[place] == Result{}:
				p.results[place] = ack.Result
				outstanding--
			}
		case <-p.timer.C:
			return timeout
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// Append tries once to write a message, provided that the last one on its
// subject has the sequence fence. It returns the new message's sequence.
func (p *Publisher) Append(ctx context.Context, msg *nats.Msg, fence uint64) (uint64, error) {
	if msg.Header == nil {
		msg.Header = nats.Header{}
	}
	msg.Header.Set(jetstream.ExpectedLastSubjSeqHeader, strconv.FormatUint(fence, 10))
	result := p.Write(ctx, msg)[0]
	return result.StreamSeq, result.Err
}
