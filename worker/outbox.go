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

// outbox holds the requests that one class has yet to be sent.
type outbox struct {
	subject string
	routed  store.Routed
	open    frame.Builder
	closed  [][]byte // full frames, which go before the open one
	waiting bool
}

// outboxes writes class frames. Each class has at most one in flight, so its
// frames are stored in order whatever is retried.
type outboxes struct {
	bus        *bus.Bus
	out        *bus.Publisher
	frameBytes int
	byClass    map[core.Class]*outbox
	waiting    []*outbox
	announce   func(core.Class)
}

func newOutboxes(b *bus.Bus, routed map[core.Class]store.Routed, announce func(core.Class)) outboxes {
	o := outboxes{bus: b, out: b.NewPublisher(), frameBytes: b.FrameBytes(), byClass: map[core.Class]*outbox{}, announce: announce}
	for class, sent := range routed {
		o.open(class).routed = sent
	}
	return o
}

func (o *outboxes) open(class core.Class) *outbox {
	box := &outbox{subject: o.bus.ClassSubject(class)}
	o.byClass[class] = box
	o.announce(class)
	return box
}

// add queues a request, and returns the bytes that it takes.
func (o *outboxes) add(class core.Class, at core.Position, r *codec.Record) int {
	box := o.byClass[class]
	if box == nil {
		box = o.open(class)
	}
	switch {
	case !box.waiting:
		box.waiting, o.waiting = true, append(o.waiting, box)
		box.open.Reset(box.routed.Last)
	case box.open.Size() >= o.frameBytes:
		box.closed = append(box.closed, bytes.Clone(box.open.Bytes()))
		box.open.Reset(box.routed.Last)
	}
	before := box.open.Size()
	box.open.Add(at, r)
	box.routed = store.Routed{Requests: box.routed.Requests + 1, Last: at}
	return box.open.Size() - before
}

// size returns about how much space the waiting frames will take in the stream.
func (o *outboxes) size() (total int) {
	const perMessage = 64
	for _, box := range o.waiting {
		total += len(box.closed)*o.frameBytes + box.open.Size() + perMessage
	}
	return total
}

// flush returns once every waiting request is stored.
func (o *outboxes) flush(ctx context.Context, t *task) error {
	for len(o.waiting) > 0 {
		if err := t.retry(ctx, func() error { return o.sendFirstFrames(ctx) }); err != nil {
			return err
		}
	}
	return nil
}

// sendFirstFrames tries each class's first frame. One that timed out may have
// been stored all the same; the packer drops the repeat.
func (o *outboxes) sendFirstFrames(ctx context.Context) (failure error) {
	frames := make([]*nats.Msg, len(o.waiting))
	for i, box := range o.waiting {
		if frames[i] = (&nats.Msg{Subject: box.subject, Data: box.open.Bytes()}); len(box.closed) > 0 {
			frames[i].Data = box.closed[0]
		}
	}
	for i, result := range o.out.Store(ctx, frames...) {
		if box := o.waiting[i]; result.Err != nil {
			failure = cmp.Or(failure, result.Err)
		} else if box.waiting = len(box.closed) > 0; box.waiting {
			box.closed = slices.Delete(box.closed, 0, 1)
		}
	}
	o.waiting = slices.DeleteFunc(o.waiting, func(box *outbox) bool { return !box.waiting })
	return failure
}

func (o *outboxes) report(routed map[core.Class]store.Routed) {
	for class, box := range o.byClass {
		routed[class] = box.routed
	}
}
