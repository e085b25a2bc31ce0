// Package packer runs one class: it recovers the class, reads its requests, has the engine
// decide them, and commits the events. It touches nothing of any other class.
package packer

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"golang.org/x/time/rate"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/answer"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/broker/trim"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/core/frame"
	"github.com/fragpack/fragpack/internal/worker/duty"
	"github.com/fragpack/fragpack/internal/worker/eventlog"
	"github.com/fragpack/fragpack/internal/worker/metrics"
	"github.com/fragpack/fragpack/internal/worker/shortcut"
	"github.com/fragpack/fragpack/internal/worker/snapshotter"
	"github.com/fragpack/fragpack/internal/worker/stateserver"
)

const (
	// maxQueries is how many lookups may wait for a class; more are dropped, and time out.
	maxQueries = 1024
	// recheckInterval is how often a class that cannot go on looks at the log.
	recheckInterval = time.Second
)

// Shared is what the packers of one worker have in common.
type Shared struct {
	Store      *store.Store
	Checkpoint store.Checkpoint // a recent one, which spares each packer its own read
	TrimDelay  time.Duration
	Shortcuts  *shortcut.Set
	Exchange   *answer.Exchange
	Snapshots  snapshotter.Turn
	Guard      *snapshotter.Guard
	Recoveries chan struct{} // holds a token for each class that is recovering
}

// Job is the packing of one class, over any number of attempts.
type Job struct {
	*Shared
	Class core.Class
	// Deadline is the earliest of the class's items, in Unix milliseconds, or 0 if there is none.
	Deadline atomic.Int64

	snapshotComplaint rate.Sometimes
}

// NewJob returns the job of packing a class.
func NewJob(shared *Shared, class core.Class) *Job {
	return &Job{Shared: shared, Class: class, snapshotComplaint: rate.Sometimes{Interval: duty.ComplaintInterval}}
}

// packer is one attempt at a job.
type packer struct {
	*Job
	duty      *duty.Duty
	state     state
	leaveSlot func() // of the recoveries, unless it has done so

	engine    *engine.Class
	shortcut  *shortcut.Shortcut
	events    *eventlog.Log
	answers   *answer.Cache
	snapshots *snapshotter.Snapshotter
	readers   *stateserver.Server
	tally     *metrics.Tally
	blocked   recentCounts // by cell
	started   time.Time    // to serve, and so to count

	partBuf    []frame.Part
	requestBuf [fit.PrefetchItems]frame.Request
}

// Attempt does the job as a [duty.Attempt].
func (j *Job) Attempt(ctx context.Context, d *duty.Duty, before error) error {
	p := &packer{
		Job: j, duty: d, shortcut: j.Shortcuts.Of(j.Class), events: eventlog.New(j.Store, j.Class, d.Retry),
		snapshots: snapshotter.New(j.Store, j.Class, j.Snapshots, j.TrimDelay), leaveSlot: func() {},
	}
	defer func() { p.leaveSlot() }()
	defer p.events.Close()
	defer p.snapshots.Abandon()
	if err := p.takeOver(ctx); err != nil {
		return err
	}
	// The packer reads its subject from the start: trimming keeps that short, and the engine
	// drops the requests that were answered before. A stored offset would save little, and
	// could be wrong after a power cut.
	frames := j.Store.Classes.ReadAsOwner(ctx, j.Store.ClassSubject(j.Class), bus.Offset{})
	defer frames.Close()
	queries := make(chan *nats.Msg, maxQueries)
	sub, err := j.Store.Conn.ChanSubscribe(j.Store.OwnerSubject(j.Class, "*"), queries)
	if err != nil {
		return fmt.Errorf("listen for lookups: %w", err)
	}
	defer func() { _ = sub.Unsubscribe() }() // fails only if the connection is gone
	p.readers = stateserver.New(p.engine, j.Class, j.Store.FrameBytes())
	p.answers = j.Exchange.OpenCache(j.Class, p.engine.Position)
	defer p.answers.Close()
	p.tally = d.Metrics.Tally(j.Class, p.engine.Packing.Stats())
	defer p.tally.Close()
	j.Deadline.Store(p.engine.NextDeadline())
	defer j.Deadline.Store(0)
	if err := p.checkRouted(ctx, before != nil); err != nil {
		return err
	}
	if err := d.AwaitInput(frames); err != nil {
		return err
	}
	p.leaveSlot()
	p.started = time.Now()
	if errors.Is(before, eventlog.ErrFull) {
		p.enter(waitingForRoom, eventlog.ErrFull)
	} else {
		p.resume()
	}
	defer p.shortcut.Close()
	defer j.Guard.Add(p.snapshots)()
	return p.run(ctx, frames, queries)
}

func (p *packer) run(ctx context.Context, frames *bus.Reader, queries <-chan *nats.Msg) (err error) {
	always := make(chan struct{})
	close(always)
	when := func(due bool) <-chan struct{} {
		if due {
			return always
		}
		return nil
	}
	var recheck <-chan time.Time
	for err == nil {
		if frames.Waiting() == 0 {
			p.duty.InHand.Store(0)
		}
		input, offered := frames.Ready(), p.shortcut.Ready()
		if p.state.lacksRoom() {
			input, offered = nil, nil
		}
		if recheck == nil && (p.state.lacksRoom() || p.state == stoppedAtGap) {
			recheck = time.After(recheckInterval)
		}
		var snapshotTurn chan<- struct{}
		if !p.engine.Scanning() {
			snapshotTurn = p.snapshots.TurnIfDue(p.events.Point())
		}
		select {
		case <-recheck:
			recheck, err = nil, p.recheck(ctx)
		case <-input:
			err = p.pack(ctx, frames)
		case <-offered:
			err = p.finish(ctx)
		case q := <-queries:
			p.answer(q)
		case snapshotTurn <- struct{}{}:
			p.snapshots.Begin(p.engine, p.events.Point())
		case <-p.snapshots.StepDue():
			p.snapshots.Step(ctx, p.engine)
		case outcome := <-p.snapshots.Saved():
			p.endSnapshot(outcome)
		case <-p.snapshots.Lost():
			p.snapshots.Want()
		case <-p.snapshots.Rested():
			p.snapshots.EndRest()
		case <-when(p.readers.IsBusy()):
			p.readers.Step()
		case <-p.readers.SweepDue():
			p.readers.Sweep()
		case <-p.duty.Stopping():
			return nil
		}
	}
	return err
}

// recheck looks whether what the class waits for has come: a restored log, or room in it.
func (p *packer) recheck(ctx context.Context) error {
	if p.state == stoppedAtGap {
		return p.events.Check(ctx)
	}
	info, err := p.Store.Assignments.Info(ctx, "")
	if err == nil && !trim.IsNearlyFull(info) {
		p.resume()
	}
	return err
}

func (p *packer) endSnapshot(outcome error) {
	p.snapshots.End(outcome)
	if outcome != nil && !errors.Is(outcome, store.ErrTooSoon) {
		p.duty.Metrics.SnapshotFaults.Inc()
		p.duty.Log.Warn("could not store a snapshot; the log stays until one is", "error", outcome)
	}
	if errors.Is(outcome, store.ErrNoRoom) && p.state.lacksRoom() {
		p.enter(outgrown, outcome)
	}
}

// pack answers the frames that are waiting, in one commit if they fit.
func (p *packer) pack(ctx context.Context, frames *bus.Reader) error {
	for more := frames.Waiting() - 1; ; more-- {
		m, err := frames.Take()
		if err != nil {
			return err
		}
		if err := p.take(ctx, m); err != nil {
			return fmt.Errorf("frame %d of class %s: %w", m.StreamSeq, p.Class, err)
		}
		if more <= 0 || p.duty.IsStopping() {
			// A stale partitioner that may skip arrivals could overtake its successor's frames.
			if !p.duty.AcceptLoss {
				p.shortcut.NoteRead(m.StreamSeq)
			}
			return p.finish(ctx)
		}
	}
}

// finish answers what has come by the shortcut, and commits.
func (p *packer) finish(ctx context.Context) error {
	if p.state == serving {
		p.partBuf = p.shortcut.Take(p.partBuf[:0], p.engine.Position)
		defer clear(p.partBuf)
		for _, part := range p.partBuf {
			if err := p.decide(ctx, part.Decoder); err != nil {
				return err
			}
		}
	}
	return p.commit(ctx)
}

func (p *packer) take(ctx context.Context, m bus.Message) error {
	span, err := frame.SpanOf(m.Data)
	switch {
	case errors.Is(err, core.ErrForeign):
		p.Store.NoteForeign(m)
		return nil
	case err != nil || !span.Last.After(p.engine.Position):
		return err
	case span.Prev.After(p.engine.Position), p.wouldStartEmpty(m):
		return p.handleGap(ctx, span)
	case p.state == stoppedAtGap:
		p.resume()
	}
	p.duty.InHand.Store(m.Time)
	return p.decide(ctx, frame.NewDecoder(m.Data))
}

func (p *packer) decide(ctx context.Context, decoder frame.Decoder) error {
	if decoder.Effective != p.engine.Effective() {
		if err := p.commit(ctx); err != nil {
			return err
		}
		if err := p.engine.Adopt(decoder.Effective); err != nil {
			return err
		}
	}
	emit := func(e *codec.Event) error {
		start := p.events.Size()
		full := p.events.Add(e)
		if e.Cause == "" { // an expiry or a drop answers no request
			p.answers.Note(e, p.engine.Position, start, p.events.Size())
		}
		p.tally.Add(e, p.engine.Position)
		if full {
			return p.commit(ctx)
		}
		return nil
	}
	for {
		requests, err := decoder.Next(p.requestBuf[:])
		if err != nil || len(requests) == 0 {
			return err
		}
		if err := p.engine.Answer(requests, emit); err != nil {
			return err
		}
	}
}

func (p *packer) commit(ctx context.Context) error {
	if !p.events.IsBehind(p.engine) {
		return nil
	}
	began := time.Now()
	// These requests follow the log with no gap, so the log is the way on.
	if p.state == unverified {
		if err := p.snapshots.ForgetPassedOver(ctx); err != nil {
			return err
		}
		p.enter(serving, nil)
	}
	events := p.events.Frame()
	if err := p.events.Commit(ctx, p.engine); err != nil {
		return err
	}
	p.answers.Commit(events, p.engine.Position)
	p.Deadline.Store(p.engine.NextDeadline())
	for cell := range p.tally.BlockedCells {
		p.blocked.add(cell, time.Now())
	}
	p.duty.Requests.Add(p.tally.Publish(p.engine.Packing.Stats(), time.Since(began), p.Store.Now()))
	return nil
}
