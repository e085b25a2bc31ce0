package worker

import (
	"context"
	"errors"
	"time"

	"github.com/fragpack/fragpack/config"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/core/frame"
)

// pipeline is the [ask.Progress] of a worker's relay.
type pipeline struct {
	store *store.Store

	turn        chan struct{} // holds a token while Passed uses these; unlike a mutex, the wait can end
	read        time.Time
	lastArrival uint64
	progress    store.Progress

	// Only one goroutine calls CaughtUp, which uses these.
	classifiers []*codec.Classifier // by cell, the rules may be mobile or not
	steady      time.Time           // the bus's, when backlogs was begun
	backlogs    map[core.Class]*backlog
}

// backlog is what had been routed to a class when the bus came back.
type backlog struct {
	last     core.Position
	end      uint64 // the stream sequence of its newest frame
	answered bool
	looked   time.Time
}

func newPipeline(s *store.Store) *pipeline {
	classifier, _ := engine.NewClassifier(s.FirstRules) // the rules are valid
	p := &pipeline{store: s, turn: make(chan struct{}, 1), classifiers: []*codec.Classifier{classifier}}
	if s.FirstRules.ClassifyBy == config.ByCell {
		p.classifiers = append(p.classifiers, classifier.Mobile())
	}
	return p
}

// Passed reports whether every class has answered all that it will get of an arrival.
func (p *pipeline) Passed(ctx context.Context, arrival uint64) (by uint64, passed bool) {
	select {
	case p.turn <- struct{}{}:
		defer func() { <-p.turn }()
	case <-ctx.Done():
		return 0, false
	}
	// A recent reading will do, unless it is from before the arrival.
	if time.Since(p.read) > time.Second || arrival > p.lastArrival {
		arrivals, err := p.store.Arrivals.Info(ctx, "")
		if err != nil || p.progress.Refresh(ctx, p.store) != nil {
			return 0, false
		}
		p.read, p.lastArrival = time.Now(), arrivals.State.LastSeq
	}
	checkpoint := p.progress.Checkpoint
	passed = checkpoint.Arrival.StreamSeq >= min(arrival, p.lastArrival)
	for class, last := range p.progress.Commits {
		by = max(by, last.StreamSeq)
		passed = passed && (last.Position.Arrival > arrival || !checkpoint.Classes[class].Last.After(last.Position))
	}
	return by, passed
}

// CaughtUp goes by the class frames, since a power cut may have taken the checkpoint.
func (p *pipeline) CaughtUp(ctx context.Context, requests []codec.Record) bool {
	if steady := p.store.SteadySince(); steady != p.steady {
		p.steady, p.backlogs = steady, map[core.Class]*backlog{}
	}
	for _, classifier := range p.classifiers {
		for _, r := range requests {
			if !p.isAnswered(ctx, engine.Route(classifier, &r)) {
				return false
			}
		}
	}
	return true
}

func (p *pipeline) isAnswered(ctx context.Context, class core.Class) bool {
	const recent = 50 * time.Millisecond
	b := p.backlogs[class]
	if b != nil && (b.answered || time.Since(b.looked) < recent) {
		return b.answered
	}
	commit, err := p.store.Assignments.LastCommit(ctx, class)
	if err != nil {
		return false
	}
	if b == nil {
		newest, err := p.store.Classes.Last(ctx, p.store.ClassSubject(class))
		if err != nil {
			return false
		}
		span, _ := frame.SpanOf(newest.Data) // zero if there is none, or no worker wrote it
		b = &backlog{last: span.Last, end: newest.StreamSeq}
		p.backlogs[class] = b
	}
	// The newest frame may only repeat an earlier one. The others are read last, since there may be many.
	if !b.last.After(commit.Position) && p.readFrames(ctx, class, b) == nil {
		b.answered = !b.last.After(commit.Position)
	}
	b.looked = time.Now()
	return b.answered
}

// readFrames moves a backlog's last position to the highest in its frames.
func (p *pipeline) readFrames(ctx context.Context, class core.Class, b *backlog) error {
	return p.store.Classes.Scan(ctx, p.store.ClassSubject(class), 1, b.end, func(m bus.Message) error {
		span, err := frame.SpanOf(m.Data)
		if errors.Is(err, core.ErrForeign) {
			return nil
		}
		if span.Last.After(b.last) {
			b.last = span.Last
		}
		return err
	})
}
