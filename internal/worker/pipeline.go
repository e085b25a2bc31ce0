package worker

import (
	"context"
	"errors"
	"math"
	"time"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/core/frame"
)

// pipeline is the [ask.Deployment] of a worker's relay.
type pipeline struct {
	store       *store.Store
	classifiers []*codec.Classifier // by cell, the rules may be mobile or not; mobile comes last

	// Only one goroutine calls CaughtUp, which uses these.
	steady   time.Time // the bus's, when backlogs was begun
	backlogs map[core.Class]*backlog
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
	p := &pipeline{store: s, classifiers: []*codec.Classifier{classifier}}
	if s.FirstRules.ClassifyBy == config.ByCell {
		p.classifiers = append(p.classifiers, classifier.Mobile())
	}
	return p
}

// Classifiers allows for --mobile, which may have been turned on since the rules were read. It is never turned off.
func (p *pipeline) Classifiers() []*codec.Classifier {
	if p.store.LatestRules().Mobile {
		return p.classifiers[len(p.classifiers)-1:]
	}
	return p.classifiers
}

// Passed returns the arrival up to which every class has answered all that it will get. After a power
// cut new arrivals take the sequences of lost ones, so it goes by no sequence that may be from before.
func (p *pipeline) Passed(ctx context.Context) (arrival uint64, sure bool) {
	arrivals, err := p.store.Arrivals.Info(ctx, "")
	if err != nil || bus.CheckLeader(arrivals) != nil {
		return 0, true
	}
	progress, err := p.store.Progress(ctx, time.Second)
	if err != nil || p.store.Arrivals.Check(ctx, progress.Checkpoint.Arrival) != nil {
		return 0, true
	}
	arrival = progress.Checkpoint.Arrival.StreamSeq
	if arrival >= arrivals.State.LastSeq { // then any later one was lost
		arrival = math.MaxUint64
	}
	steady := p.store.Now().Add(-time.Since(p.store.SteadySince())).UnixNano()
	for class, last := range progress.Commits {
		if progress.IsBehind(class) && last.Position.Stamp <= steady {
			return 0, true
		} else if progress.IsBehind(class) {
			arrival = min(arrival, last.Position.Arrival-1)
		}
	}
	return arrival, true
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
