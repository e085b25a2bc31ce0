package worker

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/membership"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/core/frame"
)

// maxQuestions is how many lookups may wait for a class; more are dropped, and time out.
const maxQuestions = 1024

// packer is the I/O around one class's state machine. It touches nothing of
// any other class.
type packer struct {
	*task
	store     *store.Store
	class     core.Class
	state     *engine.Class
	events    eventLog
	snapshots snapshotter
	readers   stateServer
	blocked   recentCounts // by cell
	stuck     bool         // at a gap in the chain of frames

	requestBuf [fit.PrefetchItems]frame.Request
}

func runPacker(ctx context.Context, t *task, class core.Class) error {
	p := &packer{task: t, store: t.epoch.store, class: class}
	if err := p.takeOver(ctx); err != nil {
		return err
	}
	// The packer reads its subject from the start: trimming keeps that short, and Answer
	// drops the requests that were answered before. A stored offset would save little, and
	// could be wrong after a power cut.
	frames := p.store.Classes.Read(ctx, p.store.ClassSubject(class), bus.Offset{})
	defer frames.Close()
	questions := make(chan *nats.Msg, maxQuestions)
	sub, err := p.store.Conn.ChanSubscribe(p.store.OwnerSubject(class, "*"), questions)
	if err != nil {
		return fmt.Errorf("listen for lookups: %w", err)
	}
	defer func() { _ = sub.Unsubscribe() }() // fails only if the connection is gone
	defer p.snapshots.abandon()
	p.events.open(p)
	defer p.events.close()
	t.activate()

	for {
		select {
		case m, ok := <-frames.C:
			if !ok {
				return frames.Err()
			}
			if err := p.pack(ctx, m, frames.C); err != nil {
				return err
			}
		case q := <-questions:
			p.answer(q)
		case p.snapshots.lockIfDue(p) <- struct{}{}:
			p.snapshots.begin(p)
		case <-p.snapshots.scanning():
			p.snapshots.step(ctx, p)
		case err := <-p.snapshots.saved:
			p.snapshots.end(p, err)
		case <-p.readers.busy(p):
			p.readers.step(p)
		case <-p.readers.sweep:
			p.readers.dropUnused()
		case <-t.stopping:
			return nil
		}
	}
}

// pack answers m and the frames already waiting behind it, in one commit if they fit.
func (p *packer) pack(ctx context.Context, m bus.Message, frames <-chan bus.Message) error {
	for more := len(frames); ; more-- {
		if err := p.take(ctx, m); err != nil {
			return fmt.Errorf("frame %d of class %s: %w", m.StreamSeq, p.class, err)
		}
		if more == 0 || p.isStopping() {
			return p.events.commit(ctx)
		}
		m = <-frames
	}
}

func (p *packer) take(ctx context.Context, m bus.Message) error {
	span, err := frame.SpanOf(m.Data)
	switch {
	case errors.Is(err, core.ErrForeign):
		p.log.Warn("skipping a message that the partitioner did not write; requests go to the arrivals subject", "subject", m.Subject)
		return nil
	case err != nil || !span.Last.After(p.state.Position):
		return err
	case span.Prev.After(p.state.Position):
		if goOn, err := p.handleGap(ctx, span); !goOn {
			return err
		}
	case p.stuck:
		p.stuck = false
		p.set(membership.Active, nil)
	}
	for decoder := frame.NewDecoder(m.Data); ; {
		requests, err := decoder.Next(p.requestBuf[:])
		if err != nil || len(requests) == 0 {
			return err
		}
		if err := p.state.Answer(requests, func(e *codec.Event) error { return p.events.add(ctx, e) }); err != nil {
			return err
		}
	}
}

func (p *packer) answer(q *nats.Msg) {
	switch q.Subject[strings.LastIndexByte(q.Subject, '.')+1:] {
	case bus.AskSnapshot:
		p.snapshots.asked = true
	case bus.AskLookup:
		if bus.MayReplyTo(q.Reply) {
			p.lookup(q)
		}
	}
}
