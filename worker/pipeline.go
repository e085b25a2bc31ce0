package worker

import (
	"context"
	"errors"
	"time"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/core/frame"
)

// pipeline tells the worker's relay how far the deployment has got.
type pipeline struct {
	store *store.Store

	turn        chan struct{} // holds a token while passed uses these; unlike a mutex, the wait can end
	read        time.Time
	lastArrival uint64
	progress    store.Progress

	// Only one goroutine calls caughtUp, which uses these.
	classifier *codec.Classifier
	backlogs   map[core.Class]*backlog
}

// backlog is what had been routed to a class when it was first looked at.
type backlog struct {
	last     core.Position
	answered bool
	looked   time.Time
}

func newPipeline(s *store.Store) *pipeline {
	classifier, _ := engine.NewClassifier(s.Settings.Rules) // the rules are valid
	return &pipeline{store: s, turn: make(chan struct{}, 1), classifier: classifier, backlogs: map[core.Class]*backlog{}}
}

// passed reports whether every class has answered all that it will get of an arrival.
func (p *pipeline) passed(ctx context.Context, arrival uint64) (by uint64, passed bool) {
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

// caughtUp is an [ask.CaughtUp]. It goes by the class frames, since a power cut may have taken the checkpoint.
func (p *pipeline) caughtUp(ctx context.Context, requests []codec.Record) bool {
	const recent = 50 * time.Millisecond
	for _, r := range requests {
		class := engine.Route(p.classifier, &r)
		if p.backlogs[class] == nil {
			last, err := p.lastRouted(ctx, class)
			if err != nil {
				return false
			}
			p.backlogs[class] = &backlog{last: last, answered: last == core.Position{}}
		}
		b := p.backlogs[class]
		if !b.answered && time.Since(b.looked) > recent {
			commit, err := p.store.Assignments.LastCommit(ctx, class)
			b.answered, b.looked = err == nil && !b.last.After(commit.Position), time.Now()
		}
		if !b.answered {
			return false
		}
	}
	return true
}

// lastRouted reads all of a class's frames, since the newest may only repeat an earlier one.
func (p *pipeline) lastRouted(ctx context.Context, class core.Class) (last core.Position, err error) {
	subject := p.store.ClassSubject(class)
	newest, err := p.store.Classes.Last(ctx, subject)
	if err != nil {
		return last, err
	}
	err = p.store.Classes.Scan(ctx, subject, 1, newest.StreamSeq, func(m bus.Message) error {
		span, err := frame.SpanOf(m.Data)
		if errors.Is(err, core.ErrForeign) {
			return nil
		}
		if span.Last.After(last) {
			last = span.Last
		}
		return err
	})
	return last, err
}
