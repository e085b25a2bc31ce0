package store

import (
	"context"
	"maps"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/core"
)

// Progress is how far each class had got at one moment, as the streams tell it. All
// the users of a store share it, so none may change it.
type Progress struct {
	Time       time.Time // when the reading began
	Checkpoint Checkpoint
	Commits    map[core.Class]LastCommit // of every class with a request or an event
	Events     *jetstream.StreamInfo     // the assignments stream, just before the commits were read

	classesEnd bus.Offset // of the classes stream, just before the checkpoint was read
	busy       bool       // events were just coming, so some may have been missed
}

// progressCache holds a store's latest reading. A commit can only be fetched with its whole
// frame, so each reading asks again only about the classes that have had work.
type progressCache struct {
	turn   chan struct{} // holds a token during a reading; unlike a mutex, the wait can end
	latest *Progress

	mu        sync.Mutex
	forgotten map[core.Class]bool
}

// Progress returns a reading that began at most maxAge ago.
func (s *Store) Progress(ctx context.Context, maxAge time.Duration) (*Progress, error) {
	cache, oldest := &s.progress, time.Now().Add(-maxAge)
	select {
	case cache.turn <- struct{}{}:
		defer func() { <-cache.turn }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	before := cache.latest
	// A power cut may have taken commits, and left the stream's last sequence as it was.
	if steady := s.SteadySince(); before == nil || !before.Time.After(steady) {
		before = &Progress{}
	} else if before.Time.After(oldest) {
		return before, nil
	}
	cache.mu.Lock()
	forgotten := cache.forgotten
	cache.forgotten = nil
	cache.mu.Unlock()
	next, err := s.readProgress(ctx, before, forgotten)
	if err != nil {
		for class := range forgotten {
			s.ForgetCommit(class)
		}
		return nil, err
	}
	cache.latest = next
	return next, nil
}

// WholeProgress returns a reading of the caller's own. It fetches every commit, so it also has those beyond the
// checkpoint.
func (s *Store) WholeProgress(ctx context.Context) (*Progress, error) {
	return s.readProgress(ctx, &Progress{}, nil)
}

// ForgetCommit makes the next reading fetch a class's commit again. Only the checkpoint tells which
// classes had work, so a reading misses what a class answers while the partitioner is stuck.
func (s *Store) ForgetCommit(c core.Class) {
	cache := &s.progress
	cache.mu.Lock()
	defer cache.mu.Unlock()
	if cache.forgotten == nil {
		cache.forgotten = map[core.Class]bool{}
	}
	cache.forgotten[c] = true
}

func (s *Store) readProgress(ctx context.Context, before *Progress, forgotten map[core.Class]bool) (*Progress, error) {
	p := *before
	p.Time = time.Now()
	classes, err := s.Classes.Info(ctx, "")
	if err != nil {
		return nil, err
	}
	p.classesEnd = bus.End(classes)
	if before.Events != nil && !before.busy && len(forgotten) == 0 && p.classesEnd == before.classesEnd {
		now, err := s.Assignments.Info(ctx, "")
		if err != nil {
			return nil, err
		}
		if state := before.Events.State; now.State.LastSeq == state.LastSeq && now.State.Msgs == state.Msgs {
			now.State.Subjects, p.Events = state.Subjects, now
			return &p, nil // nothing was stored
		}
	}
	p.Checkpoint, err = s.Checkpoint(ctx)
	if err != nil {
		return nil, err
	}
	p.Events, err = s.Assignments.Info(ctx, s.AllEvents())
	if err != nil {
		return nil, err
	}
	p.busy = before.Events != nil && before.Events.State.LastSeq != p.Events.State.LastSeq
	p.Commits = map[core.Class]LastCommit{}
	if before.Events != nil && !LostEvents(before.Events, p.Events) {
		maps.Copy(p.Commits, before.Commits)
		maps.DeleteFunc(p.Commits, func(c core.Class, _ LastCommit) bool {
			return forgotten[c] || p.Events.State.Subjects[s.EventSubject(c)] == 0
		})
	}
	return &p, s.readCommits(ctx, &p)
}

// readCommits fetches those that p lacks, or that may have changed.
func (s *Store) readCommits(ctx context.Context, p *Progress) error {
	var stale []core.Class
	for _, c := range ClassesIn(p.Events) {
		if p.Commits[c].StreamSeq == 0 || p.IsBehind(c) {
			stale = append(stale, c)
		}
	}
	for c := range p.Checkpoint.Classes {
		if _, known := p.Commits[c]; !known {
			p.Commits[c] = LastCommit{}
		}
	}
	lasts, err := s.Assignments.LastCommits(ctx, stale)
	for i, last := range lasts {
		if last.StreamSeq > 0 { // or else the subject has only foreign messages
			p.Commits[stale[i]] = last
		}
	}
	return err
}

// LostEvents reports whether the assignments stream was emptied, replaced or set back
// between two readings. Trimming does none of that.
func LostEvents(before, now *jetstream.StreamInfo) bool {
	return now.State.LastSeq < before.State.LastSeq || (now.State.Msgs == 0 && before.State.Msgs > 0)
}

// IsBehind reports whether a class has yet to answer something that was routed to it.
func (p *Progress) IsBehind(c core.Class) bool {
	return p.Checkpoint.Classes[c].Last.After(p.Commits[c].Position)
}

// IsUsed reports whether a class has had a request. A restore gives even the others a frame, but no owner.
func (p *Progress) IsUsed(c core.Class) bool {
	_, isRouted := p.Checkpoint.Classes[c]
	return isRouted || p.Commits[c].Requests() > 0
}

// Lag returns how many requests were routed to a class and not yet answered.
func (p *Progress) Lag(c core.Class) uint64 {
	if !p.IsBehind(c) {
		return 0
	}
	answered := p.Commits[c].Requests()
	return max(p.Checkpoint.Classes[c].Requests, answered+1) - answered
}
