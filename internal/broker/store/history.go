package store

import (
	"context"
	"fmt"
	"slices"

	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/frame"
)

// maxChanges keeps the settings within the smallest message that a bus may allow. Older changes are forgotten.
const maxChanges = 100

// changes is the part of the settings that says which rules a namespace has had.
type changes struct {
	First   config.Rules    `json:"first"`
	Changes []config.Change `json:"changes"` // oldest first
	Lowered bool            `json:"lowered,omitzero"`
}

func (s settings) firstRules() config.Rules {
	if s.History == nil {
		return s.Rules
	}
	return s.History.First
}

// History is the rules of a namespace, as they were stored at one moment.
type History struct {
	stored   settings
	revision uint64
}

// Rules returns the present rules.
func (h History) Rules() config.Rules { return h.stored.Rules }

// HasTimeline reports whether the partitioner keeps one, and so puts the effective rules in its frames.
func (h History) HasTimeline() bool {
	return h.stored.History != nil || core.FormatOf(h.stored.firstRules()) >= core.FormatRules
}

// Retention returns the present limits on the events that are kept.
func (h History) Retention() config.Retention { return h.stored.Storage.Retention }

// Format returns the format that a worker must know to serve the namespace.
func (h History) Format() int { return h.stored.Version }

// FormatAfter returns the format once the rules are changed to next. It never falls.
func (h History) FormatAfter(next config.Rules) int {
	return max(h.Format(), core.FormatRules, core.FormatOf(next))
}

// All returns the first rules, with no time, and then each change.
func (h History) All() []config.Change {
	all := []config.Change{{Rules: h.stored.firstRules()}}
	if h.stored.History != nil {
		all = append(all, h.stored.History.Changes...)
	}
	return all
}

// Latest returns the last of All.
func (h History) Latest() frame.Rules {
	all := h.All()
	return frame.Rules{Change: all[len(all)-1], Lowered: h.stored.History != nil && h.stored.History.Lowered}
}

// History reads the settings as they are stored now.
func (s *Store) History(ctx context.Context) (History, error) {
	stored, revision, err := s.loadSettings(ctx)
	return History{stored, revision}, err
}

// SaveChange adds a change to the settings, unless they are no longer as they were read. That is the
// moment at which it is made: from then on the workers see to it that it reaches the arrivals.
func (s *Store) SaveChange(ctx context.Context, read History, change frame.Rules) error {
	if err := s.takeTicks(ctx); err != nil {
		return err
	}
	next, all := read.stored, append(read.All()[1:], change.Change)
	next.History = &changes{next.firstRules(), all[max(0, len(all)-maxChanges):], change.Lowered}
	next.Version, next.Rules = read.FormatAfter(change.Rules), change.Rules
	if _, err := s.state.Update(ctx, settingsKey, encode(next), read.revision); err != nil {
		return fmt.Errorf("store the deployment's settings: %w", err)
	}
	return nil
}

// takeTicks has the arrivals stream store ticks, which a namespace without a ttl began without.
func (s *Store) takeTicks(ctx context.Context) error {
	arrivals, err := s.Stream(ctx, bus.Arrivals)
	if err != nil {
		return err
	}
	c, permissions := arrivals.Opened().Config, s.Watch()
	if slices.Contains(c.Subjects, s.TickSubject()) {
		return nil
	}
	c.Subjects = append(c.Subjects, s.TickSubject())
	if _, err := s.JS.UpdateStream(ctx, c); err != nil {
		return fmt.Errorf("have %s store ticks: %w", c.Name, permissions.OrDenial(c.Name, err))
	}
	return nil
}
