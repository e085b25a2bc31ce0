package store

import (
	"context"
	"maps"
	"time"

	"github.com/nats-io/nats.go/jetstream"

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
	outdated   bool       // for certain, or because events were just coming; see unchanged
	steady     time.Time  // the bus's, at the latest refresh
}

// Refresh brings p, which may be zero, up to date.
func (p *Progress) Refresh(ctx context.Context, s *Store) error {
	// A power cut may have taken commits, and left the stream's last sequence as it was.
	steady := s.SteadySince()
	if steady != p.steady {
		*p = Progress{}
	}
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
	lasts, err := s.Assignments.LastCommits(ctx, stale)
	if err != nil {
		return err
	}
	for i, last := range lasts {
		if last.StreamSeq > 0 { // or else the subject has only foreign messages
			commits[stale[i]] = last
		}
	}
	busy := p.Events != nil && p.Events.State.LastSeq != events.State.LastSeq
	*p = Progress{checkpoint, commits, events, bus.End(classes), busy, steady}
	return nil
}

// Forget makes the next refresh read a class's commit again. Only the checkpoint tells which
// classes had work, so a refresh misses what a class answers while the partitioner is stuck.
func (p *Progress) Forget(c core.Class) {
	delete(p.Commits, c)
	p.outdated = true
}

// unchanged reports whether nothing was stored since the last refresh. That
// takes two requests, where a refresh may take one for each class.
func (p *Progress) unchanged(ctx context.Context, s *Store, classesEnd bus.Offset) (bool, error) {
	if p.Events == nil || p.outdated || classesEnd != p.classesEnd {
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
