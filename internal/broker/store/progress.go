package store

import (
	"context"
	"maps"
	"sync"

	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/core"
)

// Progress is how far each class has got, as the streams tell it. It is cheap
// to refresh, because it asks again only about the classes that had work.
type Progress struct {
	Checkpoint Checkpoint
	Commits    map[core.Class]bus.LastCommit // of every class with a request or an event
	Events     *jetstream.StreamInfo         // the assignments stream, just before the commits were read

	classesEnd bus.Offset // of the classes stream, just before the checkpoint was read
	busy       bool       // the latest refresh saw new events, so the next need not ask whether anything changed
}

// Refresh brings p, which may be zero, up to date.
func (p *Progress) Refresh(ctx context.Context, s *Store) error {
	classes, err := s.Classes.Info(ctx, "")
	if err != nil {
		return err
	}
	if unchanged, err := p.unchanged(ctx, s, bus.End(classes)); unchanged || err != nil {
		return err
	}
	checkpoint, err := s.Checkpoint(ctx)
	if err != nil {
		return err
	}
	events, err := s.Assignments.Info(ctx, s.AllEvents())
	if err != nil {
		return err
	}
	commits := map[core.Class]bus.LastCommit{}
	if p.Events != nil && !LostEvents(p.Events, events) {
		maps.Copy(commits, p.Commits)
		maps.DeleteFunc(commits, func(c core.Class, _ bus.LastCommit) bool {
			return events.State.Subjects[s.EventSubject(c)] == 0
		})
	}
	var stale []core.Class
	for subject := range events.State.Subjects {
		if c, ok := core.ClassOf(subject); ok &&
			(commits[c].StreamSeq == 0 || checkpoint.Classes[c].Last.After(commits[c].Position)) {
			stale = append(stale, c)
		}
	}
	for c := range checkpoint.Classes {
		if _, known := commits[c]; !known {
			commits[c] = bus.LastCommit{}
		}
	}
	var mu sync.Mutex
	var group errgroup.Group
	group.SetLimit(bus.AtOnce)
	for _, c := range stale {
		group.Go(func() error {
			last, err := s.Assignments.LastCommit(ctx, c)
			mu.Lock()
			defer mu.Unlock()
			if last.StreamSeq > 0 { // or else the subject has only foreign messages
				commits[c] = last
			}
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	busy := p.Events != nil && p.Events.State.LastSeq != events.State.LastSeq
	*p = Progress{checkpoint, commits, events, bus.End(classes), busy}
	return nil
}

// unchanged reports whether nothing was stored since the last refresh. That
// takes two requests, where a refresh may take one for each class.
func (p *Progress) unchanged(ctx context.Context, s *Store, classesEnd bus.Offset) (bool, error) {
	if p.Events == nil || p.busy || classesEnd != p.classesEnd || len(p.Commits) < len(p.Events.State.Subjects) {
		return false, nil
	}
	events, err := s.Assignments.Info(ctx, "")
	if err != nil || events.State.LastSeq != p.Events.State.LastSeq || events.State.Msgs != p.Events.State.Msgs {
		return false, err
	}
	p.Events.TimeStamp = events.TimeStamp
	return true, nil
}

// LostEvents reports whether the assignments stream was emptied, replaced or set back
// between two readings. Trimming does none of that.
func LostEvents(before, now *jetstream.StreamInfo) bool {
	return now.State.LastSeq < before.State.LastSeq || (now.State.Msgs == 0 && before.State.Msgs > 0)
}

// Lag returns how many requests were routed to a class and not yet answered.
func (p *Progress) Lag(c core.Class) uint64 {
	routed, last := p.Checkpoint.Classes[c], p.Commits[c]
	if !routed.Last.After(last.Position) {
		return 0
	}
	return max(routed.Requests, last.Requests()+1) - last.Requests()
}
