package client

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"sync"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
)

const (
	defaultBatch = 2048
	maxInFlight  = 4096
)

// ProducerOptions tunes a [Producer]. The zero value suits most uses.
type ProducerOptions struct {
	// MaxBatch is the most requests in one message: 2,048 by default.
	MaxBatch int
	// MaxInFlight is the most messages sent at once: 1 by default, 4,096 at
	// most. With more than 1, a message that is retried loses its place in line.
	MaxInFlight int
	// Plain leaves out the message ids by which the stream drops a second try. That
	// costs the bus less, but a retry after a timeout may then be answered twice.
	Plain bool
	// OnRetry, if set, hears of each refusal or timeout that the producer waits out.
	OnRetry func(error)
}

// Producer sends requests in order, in batches of whatever is waiting: one
// request when it is idle, thousands under load. It retries until the stream
// has them. It is safe for concurrent use.
//
// The stream drops a second try of a batch for two minutes, unless the bus has restarted
// since the first was trimmed. If an ack is lost and either happens, that batch is answered
// twice, as [Client.Assign] and [Client.Release] describe for a repeat.
type Producer struct {
	bus     *bus.Bus
	options ProducerOptions
	wake    chan struct{}
	stop    context.CancelCauseFunc
	stopped chan struct{}

	mu               sync.Mutex
	open             codec.Encoder
	queue            []*nats.Msg // closed batches
	accepted, stored uint64      // requests
	err              error
	progress         chan struct{} // closed and replaced when stored or err changes
}

// NewProducer starts a producer, which must be closed.
func (c *Client) NewProducer(options ProducerOptions) *Producer {
	options.MaxBatch = min(cmp.Or(max(options.MaxBatch, 0), defaultBatch), codec.MaxRecords)
	options.MaxInFlight = min(max(options.MaxInFlight, 1), maxInFlight)
	ctx, stop := context.WithCancelCause(context.Background())
	p := &Producer{
		bus: c.bus, options: options, wake: make(chan struct{}, 1), stop: stop,
		stopped: make(chan struct{}), progress: make(chan struct{}),
	}
	go p.run(ctx)
	return p
}

// Send queues requests. It blocks only while the queue is full, which is at
// MaxInFlight+2 messages. If ctx ends meanwhile, the first few may be queued.
// If a request is too large to send, none is queued. A request's Ref comes back in its event.
func (p *Producer) Send(ctx context.Context, requests ...codec.Request) error {
	for i := range requests {
		r := &requests[i]
		// A worker would reject it anyway, and here it could burst a whole batch.
		if size := max(len(r.ID), len(r.Cell)); size > 16*codec.MaxTextBytes {
			return &RejectedError{
				codec.TooLarge,
				fmt.Sprintf("an id or cell has %d bytes, over the limit of %d", size, codec.MaxTextBytes),
			}
		}
	}
	frameBytes := p.bus.FrameBytes()
	p.mu.Lock()
	defer p.mu.Unlock()
	defer p.signal()
	hasRoom := func() bool { return len(p.queue) < p.options.MaxInFlight+2 }
	for i := range requests {
		if err := p.await(ctx, hasRoom); err != nil {
			return err
		}
		p.open.AddRequest(&requests[i])
		p.accepted++
		if p.open.Len() >= p.options.MaxBatch || p.open.Size() >= frameBytes {
			p.closeBatch()
		}
	}
	return p.err
}

// Flush waits until the stream holds every request that was sent before it.
func (p *Producer) Flush(ctx context.Context) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	sent := p.accepted
	return p.await(ctx, func() bool { return p.stored >= sent })
}

// Close flushes and stops the producer. An error means that some requests may
// not have been stored.
func (p *Producer) Close(ctx context.Context) error {
	err := p.Flush(ctx)
	p.stop(ErrClosed)
	<-p.stopped
	return err
}

// await is called, and returns, with the lock held.
func (p *Producer) await(ctx context.Context, done func() bool) error {
	for p.err == nil && !done() {
		if ctx.Err() != nil {
			return fmt.Errorf("%d requests are not stored yet: %w", p.accepted-p.stored, context.Cause(ctx))
		}
		progress := p.progress
		p.signal()
		p.mu.Unlock()
		select {
		case <-progress:
		case <-ctx.Done():
		}
		p.mu.Lock()
	}
	return p.err
}

func (p *Producer) signal() {
	select {
	case p.wake <- struct{}{}:
	default:
	}
}

func (p *Producer) closeBatch() {
	p.queue = append(p.queue, newArrival(p.bus, bytes.Clone(p.open.Bytes()), p.options.Plain))
	p.open.Reset()
}

func (p *Producer) run(ctx context.Context) {
	defer close(p.stopped)
	out := p.bus.NewPublisher()
	defer out.Close()
	for err := error(nil); err == nil; {
		select {
		case <-p.wake:
			messages, upTo := p.takeAll()
			for len(messages) > 0 && err == nil {
				n := min(len(messages), p.options.MaxInFlight)
				err, messages = deliver(ctx, p.bus.Conn, out, messages[:n], p.options.OnRetry), messages[n:]
			}
			p.finish(upTo, err)
		case <-ctx.Done():
			err = ErrClosed
			p.finish(0, err)
		}
	}
}

func (p *Producer) takeAll() (messages []*nats.Msg, upTo uint64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.open.Len() > 0 {
		p.closeBatch()
	}
	messages, p.queue = p.queue, nil
	p.notifyProgress()
	return messages, p.accepted
}

func (p *Producer) finish(upTo uint64, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.err = err
	if err == nil {
		p.stored = upTo
	}
	p.notifyProgress()
}

func (p *Producer) notifyProgress() {
	close(p.progress)
	p.progress = make(chan struct{})
}
