package bus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/fragpack/fragpack/internal/core/frame"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// Publisher writes messages, some at a time, and waits for their acks. It is
// not safe for concurrent use.
//
// The client library's asynchronous publish spends a timer, a fresh subject and
// a JSON decode on every message, which is a tenth of all the work when messages
// are small. Here one timer and one set of subjects serve every call.
type Publisher struct {
	bus     *Bus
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
	if p.sub != nil && messages <= len(p.replies) {
		return nil
	}
	p.Close()
	inbox := p.bus.Conn.NewInbox() + "."
	p.replies = make([]string, max(2*messages-1, len(p.replies)))
	for i := range p.replies {
		p.replies[i] = inbox + strconv.Itoa(i)
	}
	// A full channel drops replies, and others may answer a message beside its stream.
	const answersEach = 8
	p.acks = make(chan *nats.Msg, answersEach*len(p.replies))
	p.sub, err = p.bus.Conn.ChanSubscribe(inbox+"*", p.acks)
	return err
}

// Write tries each message once. The results are valid until the next call.
func (p *Publisher) Write(ctx context.Context, messages ...*nats.Msg) []Result {
	p.results = append(p.results[:0], make([]Result, len(messages))...)
	rights := p.bus.Watch()
	err := errors.Join(ctx.Err(), p.listen(len(messages)))
	sent, began := 0, time.Now()
	for err == nil && sent < len(messages) {
		messages[sent].Reply = p.replies[sent]
		err = p.bus.Conn.PublishMsg(messages[sent])
		if err == nil {
			sent++
		} else if errors.Is(err, nats.ErrReconnectBufExceeded) {
			err = nats.ErrConnectionReconnecting
		}
	}
	if waitErr := p.await(ctx, messages[:sent]); waitErr != nil {
		err = waitErr
		p.Close() // a late ack must not pass for that of a later message
	} else if err == nil {
		p.bus.Queueing.note(began)
	}
	for i := range p.results {
		r := &p.results[i]
		if r.StreamSeq == 0 {
			subject := messages[i].Subject
			r.Err = fmt.Errorf("write to %s: %w", subject, cmp.Or(r.Err, rights.Blame(subject, err)))
		}
	}
	return p.results
}

func (p *Publisher) await(ctx context.Context, sent []*nats.Msg) error {
	p.timer.Reset(Timeout)
	defer p.timer.Stop()
	timeout := nats.ErrTimeout
	for outstanding := len(sent); outstanding > 0; {
		select {
		case reply := <-p.acks:
			place, err := strconv.Atoi(reply.Subject[strings.LastIndexByte(reply.Subject, '.')+1:])
			ack := readAck(reply)
			switch {
			case err != nil, place >= len(sent), ack.Result == Result{}: // anyone who subscribes to the subject may reply
			case !p.bus.isOurs(ack, sent[place].Subject):
				timeout = fmt.Errorf("%w: only %s answered", nats.ErrTimeout, p.bus.noteRival(ack))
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

// WriteTick tries once to store a tick among the arrivals, and returns its stream sequence.
func (p *Publisher) WriteTick(ctx context.Context, tick frame.Tick) (uint64, error) {
	result := p.Write(ctx, &nats.Msg{Subject: p.bus.TickSubject(), Data: tick.Bytes()})[0]
	return result.StreamSeq, result.Err
}
