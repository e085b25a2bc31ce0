package worker

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/membership"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/broker/trim"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/core/frame"
)

// maxQuestions is how many lookups may wait for a class; more are dropped, and time out.
const maxQuestions = 1024

// recheckInterval is how often a class that cannot go on looks at the log.
const recheckInterval = time.Second

// packer is the I/O around one class's state machine. It touches nothing of
// any other class.
type packer struct {
	*task
	store     *store.Store
	class     core.Class
	state     *engine.Class
	shortcut  *shortcut
	events    eventLog
	snapshots snapshotter
	readers   stateServer
	blocked   recentCounts     // by cell
	stuck     bool             // at a gap in the chain of frames
	useless   []store.Snapshot // passed over by recovery, and still listed

	partBuf    []frame.Part
	requestBuf [fit.PrefetchItems]frame.Request
}

func runPacker(ctx context.Context, t *task, class core.Class) error {
	p := &packer{task: t, store: t.epoch.store, class: class, shortcut: t.epoch.shortcut(class)}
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
	if err := p.checkRouted(ctx); err != nil {
		return err
	}
	if err := t.activate(frames); err != nil {
		return err
	}
	if t.logFull {
		t.set(membership.Active, errLogFull)
	}
	defer p.shortcut.close()
	return p.run(ctx, frames, questions)
}

func (p *packer) run(ctx context.Context, frames *bus.Reader, questions <-chan *nats.Msg) error {
	var recheck <-chan time.Time
	for {
		input, offered := frames.C, p.shortcut.ready
		if p.logFull {
			input, offered = nil, nil
		}
		if recheck == nil && (p.logFull || p.stuck) {
			recheck = time.After(recheckInterval)
		}
		select {
		case <-recheck:
			recheck = nil
			if err := p.recheck(ctx); err != nil {
				return err
			}
		case m, ok := <-input:
			if !ok {
				return frames.Err()
			}
			if err := p.pack(ctx, m, frames.C); err != nil {
				return err
			}
		case <-offered:
			if err := p.finish(ctx); err != nil {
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
		case <-p.stopping:
			return nil
		}
	}
}

// recheck looks whether what the class waits for has come: a restored log, or room in it.
func (p *packer) recheck(ctx context.Context) error {
	if p.stuck {
		return p.checkLog(ctx)
	}
	info, err := p.store.Assignments.Info(ctx, "")
	if err == nil && !trim.IsNearlyFull(info) {
		p.logFull = false
		p.set(membership.Active, nil)
	}
	return err
}

// pack answers m and the frames already waiting behind it, in one commit if they fit.
func (p *packer) pack(ctx context.Context, m bus.Message, frames <-chan bus.Message) error {
	for more := len(frames); ; more-- {
		if err := p.take(ctx, m); err != nil {
			return fmt.Errorf("frame %d of class %s: %w", m.StreamSeq, p.class, err)
		}
		if more == 0 || p.isStopping() {
			// A stale partitioner that may skip arrivals could overtake its successor's frames.
			if !p.epoch.settings.AcceptLoss {
				p.shortcut.noteRead(m.StreamSeq)
			}
			return p.finish(ctx)
		}
		m = <-frames
	}
}

// finish answers what has come by the shortcut, and commits. A class that may have lost
// something takes only stored frames, since those are what it is checked against.
func (p *packer) finish(ctx context.Context) error {
	if !p.stuck && len(p.useless) == 0 {
		p.partBuf = p.shortcut.take(p.partBuf[:0], p.state.Position)
		defer clear(p.partBuf)
		for _, part := range p.partBuf {
			if err := p.decide(ctx, part.Decoder); err != nil {
				return err
			}
		}
	}
	return p.events.commit(ctx)
}

func (p *packer) take(ctx context.Context, m bus.Message) error {
	span, err := frame.SpanOf(m.Data)
	switch {
	case errors.Is(err, core.ErrForeign):
		p.store.NoteForeign(m)
		return nil
	case err != nil || !span.Last.After(p.state.Position):
		return err
	case span.Prev.After(p.state.Position), p.wouldStartEmpty(m):
		return p.handleGap(ctx, span)
	case p.stuck:
		p.stuck = false
		p.set(membership.Active, nil)
	}
	return p.decide(ctx, frame.NewDecoder(m.Data))
}

func (p *packer) decide(ctx context.Context, decoder frame.Decoder) error {
	for {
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
