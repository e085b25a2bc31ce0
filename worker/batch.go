package worker

import (
	"bytes"
	"cmp"
	"context"
	"slices"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/frame"
)

// batch holds the requests that are waiting to be sent to one class.
type batch struct {
	subject string
	routed  store.Routed
	open    frame.Builder
	closed  [][]byte // full frames, which go before the open one
	waiting bool
}

// batcher writes class frames. Each class has at most one in flight, so its
// frames are stored in order whatever is retried.
type batcher struct {
	bus        *bus.Bus
	out        *bus.Publisher
	frameBytes int
	byClass    map[core.Class]*batch
	waiting    []*batch
	announce   func(core.Class)
}

func newBatcher(on *bus.Bus, routed map[core.Class]store.Routed, announce func(core.Class)) batcher {
	all := batcher{bus: on, out: on.NewPublisher(), frameBytes: on.FrameBytes(), byClass: map[core.Class]*batch{}, announce: announce}
	for class, sent := range routed {
		all.open(class).routed = sent
	}
	return all
}

func (all *batcher) open(class core.Class) *batch {
	b := &batch{subject: all.bus.ClassSubject(class)}
	all.byClass[class] = b
	all.announce(class)
	return b
}

// add queues a request, and returns the bytes that it takes.
func (all *batcher) add(class core.Class, at core.Position, r *codec.Record) int {
	b := all.byClass[class]
	if b == nil {
		b = all.open(class)
	}
	before := all.makeRoom(b)
	b.open.Add(at, r)
	b.routed = store.Routed{Requests: b.routed.Requests + 1, Last: at}
	return b.open.Size() - before
}

// addTick queues a tick for a class that has had a request. Any other has nothing to expire.
func (all *batcher) addTick(class core.Class, at core.Position) {
	if b := all.byClass[class]; b != nil {
		all.makeRoom(b)
		b.open.AddTick(at)
		b.routed.Last = at
	}
}

// makeRoom gives a batch an open frame that can take one more record, and returns its size.
func (all *batcher) makeRoom(b *batch) int {
	switch {
	case !b.waiting:
		b.waiting, all.waiting = true, append(all.waiting, b)
		b.open.Reset(b.routed.Last)
	case b.open.Size() >= all.frameBytes:
		b.closed = append(b.closed, bytes.Clone(b.open.Bytes()))
		b.open.Reset(b.routed.Last)
	}
	return b.open.Size()
}

// size returns about how much space the waiting frames will take in the stream.
func (all *batcher) size() (total int) {
	const perMessage = 64
	for _, b := range all.waiting {
		total += len(b.closed)*all.frameBytes + b.open.Size() + perMessage
	}
	return total
}

// flush returns once every waiting request is stored.
func (all *batcher) flush(ctx context.Context, t *task) error {
	for len(all.waiting) > 0 {
		if err := t.retry(ctx, func() error { return all.sendFirstFrames(ctx) }); err != nil {
			return err
		}
	}
	return nil
}

// sendFirstFrames tries each class's first frame. One that timed out may have
// been stored all the same; the packer drops the repeat.
func (all *batcher) sendFirstFrames(ctx context.Context) (failure error) {
	frames := make([]*nats.Msg, len(all.waiting))
	for i, b := range all.waiting {
		frames[i] = &nats.Msg{Subject: b.subject, Data: b.open.Bytes()}
		if len(b.closed) > 0 {
			frames[i].Data = b.closed[0]
		}
	}
	for i, result := range all.out.Store(ctx, frames...) {
		if b := all.waiting[i]; result.Err != nil {
			failure = cmp.Or(failure, result.Err)
		} else if len(b.closed) > 0 {
			b.closed = slices.Delete(b.closed, 0, 1)
		} else {
			b.waiting = false
		}
	}
	all.waiting = slices.DeleteFunc(all.waiting, func(b *batch) bool { return !b.waiting })
	return failure
}

func (all *batcher) report(routed map[core.Class]store.Routed) {
	for class, b := range all.byClass {
		routed[class] = b.routed
	}
}
