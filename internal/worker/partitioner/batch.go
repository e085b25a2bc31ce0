package partitioner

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
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/core/frame"
	"github.com/fragpack/fragpack/internal/worker/duty"
	"github.com/fragpack/fragpack/internal/worker/shortcut"
)

// batch holds a class's requests until they are stored.
type batch struct {
	class     core.Class
	subject   string
	shortcut  *shortcut.Shortcut
	routed    store.Routed
	open      frame.Builder
	closed    [][]byte // full frames, which go before the open one
	waiting   bool     // it holds requests
	inRound   bool     // and some came in this round
	effective core.EffectiveRules
	turn      int // of the router, when it gave those

	firstStored uint64 // the stream sequence of this partitioner's first frame of the class
}

// batcher writes class frames. Each class has at most one in flight, so its
// frames are stored in order whatever is retried.
type batcher struct {
	job        *Job
	duty       *duty.Duty
	router     *engine.Router
	out        *bus.Publisher
	frameBytes int
	byClass    map[core.Class]*batch
	round      []*batch // those that have had a request in this round
	bytes      int      // about what the frames since the last flush take in the stream
}

func newBatcher(j *Job, d *duty.Duty, router *engine.Router, routed map[core.Class]store.Routed) batcher {
	all := batcher{
		job: j, duty: d, router: router, out: j.Store.NewPublisher(), frameBytes: j.Store.FrameBytes(),
		byClass: map[core.Class]*batch{},
	}
	for class, sent := range routed {
		all.open(class).routed = sent
	}
	return all
}

func (all *batcher) open(class core.Class) *batch {
	b := &batch{class: class, turn: -1, subject: all.job.Store.ClassSubject(class), shortcut: all.job.Shortcuts.Of(class)}
	all.byClass[class] = b
	all.router.Open(class)
	all.job.Want(class)
	return b
}

// add queues a request.
func (all *batcher) add(class core.Class, at core.Position, r *codec.Record) {
	b := all.byClass[class]
	if b == nil {
		b = all.open(class)
	}
	before := all.makeRoom(b, at)
	b.open.Add(at, r)
	b.routed = store.Routed{Requests: b.routed.Requests + 1, Last: at}
	all.bytes += b.open.Size() - before
}

// addTick queues a tick for a class that has had a request.
func (all *batcher) addTick(class core.Class, at core.Position) {
	b := all.byClass[class]
	before := all.makeRoom(b, at)
	b.open.AddTick(at)
	b.routed.Last = at
	all.bytes += b.open.Size() - before
}

// makeRoom gives a batch an open frame that can take a record at a position, and returns its size.
func (all *batcher) makeRoom(b *batch, at core.Position) int {
	const perFrame = 128 // its span, and the bus's own record of it
	if !b.inRound {
		b.inRound, all.round = true, append(all.round, b)
	}
	sameRules := true
	if b.turn != all.router.Turn {
		effective := all.router.Effective(b.class, at.Millis())
		sameRules, b.effective, b.turn = effective == b.effective, effective, all.router.Turn
	}
	if b.waiting && sameRules && b.open.Size() < all.frameBytes {
		return b.open.Size()
	}
	if b.waiting {
		b.shortcut.Offer(&b.open, b.firstStored)
		b.closed = append(b.closed, bytes.Clone(b.open.Bytes()))
	}
	b.waiting, all.bytes = true, all.bytes+perFrame
	b.open.Reset(b.routed.Last, b.effective)
	return b.open.Size()
}

// endRound sends the round's requests on. What a shortcut takes is stored only by the
// next flush, in one frame for many rounds. The rest is stored now.
func (all *batcher) endRound(ctx context.Context) error {
	due := all.round[:0]
	for _, b := range all.round {
		b.inRound = false
		taken := b.shortcut.Offer(&b.open, b.firstStored)
		if !taken || len(b.closed) > 0 {
			due = append(due, b)
		}
	}
	all.round = all.round[:0]
	return all.write(ctx, due)
}

// flush returns once every request is stored, and notes in routed how far each class has come.
func (all *batcher) flush(ctx context.Context, routed map[core.Class]store.Routed) error {
	var due []*batch
	for class, b := range all.byClass {
		routed[class] = b.routed
		if b.waiting {
			due = append(due, b)
		}
	}
	all.bytes = 0
	return all.write(ctx, due)
}

func (all *batcher) write(ctx context.Context, due []*batch) (err error) {
	for len(due) > 0 && err == nil {
		err = all.duty.Retry(ctx, func() error {
			failure := all.sendFirstFrames(ctx, due)
			due = slices.DeleteFunc(due, func(b *batch) bool { return !b.waiting })
			return failure
		})
	}
	return err
}

// sendFirstFrames tries each batch's first frame. One that timed out may have
// been stored all the same; the packer drops the repeat.
func (all *batcher) sendFirstFrames(ctx context.Context, due []*batch) (failure error) {
	frames := make([]*nats.Msg, len(due))
	for i, b := range due {
		frames[i] = &nats.Msg{Subject: b.subject, Data: b.open.Bytes()}
		if len(b.closed) > 0 {
			frames[i].Data = b.closed[0]
		}
	}
	for i, result := range all.out.Write(ctx, frames...) {
		if result.Err != nil {
			failure = cmp.Or(failure, result.Err)
			continue
		}
		b := due[i]
		b.firstStored = cmp.Or(b.firstStored, result.StreamSeq)
		if len(b.closed) > 0 {
			b.closed = slices.Delete(b.closed, 0, 1)
		} else {
			b.waiting = false
		}
	}
	return failure
}
