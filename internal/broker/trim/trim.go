// Package trim keeps a deployment's streams in bounded space.
//
// Invariant: a message is removed only when other stored data makes it needless, and
// that data is old enough to be on disk. A checkpoint replaces arrivals, events
// replace class frames, and a snapshot replaces events. A stream that fills
// meanwhile refuses more.
//
// The trimmer decides from stored data alone, so it is safe beside a stale copy of
// itself.
package trim

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"time"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
)

const (
	interval = time.Second
	// stallPasses is how many passes one class may hold up a stream before the
	// others are trimmed around it.
	stallPasses = 5
)

// Trimmer removes what a deployment no longer needs. It is not safe for concurrent use.
type Trimmer struct {
	store    *store.Store
	requests requests
	events   events
}

// New returns a trimmer, which must be closed. Nothing goes until what replaces it
// has been stored for delay, and so has reached the disk.
func New(s *store.Store, delay time.Duration) *Trimmer {
	// A class whose snapshots are requested needs the delay too, for them to be synced.
	passes := stallPasses + int(delay/interval)
	return &Trimmer{
		store: s,
		requests: requests{
			store: s, delay: delay, frames: purger{stream: s.Classes, stallPasses: stallPasses},
			goals: map[core.Class]goal{}, floors: map[string]uint64{},
		},
		events: events{
			store: s, delay: delay, frames: purger{stream: s.Assignments.Stream, stallPasses: passes},
			out: s.NewPublisher(), covered: map[core.Class]store.Snapshot{},
		},
	}
}

// Close stops listening for acks.
func (t *Trimmer) Close() { t.events.out.Close() }

// Pass trims each stream once, by a reading of the progress that is at most so old.
func (t *Trimmer) Pass(ctx context.Context, maxAge time.Duration) error {
	progress, err := t.store.Progress(ctx, maxAge)
	if err != nil {
		return err
	}
	return errors.Join(t.requests.trim(ctx, progress), t.events.trim(ctx, progress))
}

// Run trims once a second until ctx ends.
func Run(ctx context.Context, s *store.Store, delay time.Duration, log *slog.Logger) {
	t, ticker := New(s, delay), time.NewTicker(interval)
	defer t.Close()
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		if err := t.Pass(ctx, interval/4); err != nil && ctx.Err() == nil {
			log.Warn("could not trim the streams this time", "error", err)
		}
	}
}

// purger trims a stream whose subjects each need it from a floor on.
type purger struct {
	stream      *bus.Stream
	stallPasses int
	purged      uint64 // everything before this is gone
	stalled     int    // passes in which the lowest floor has not moved
	each        map[string]uint64
}

// purge cuts the whole stream at the lowest floor, which drops whole files.
// Trimming by subject goes message by message, and is the last resort.
func (p *purger) purge(ctx context.Context, floors map[string]uint64, urgent bool) error {
	if len(floors) == 0 {
		return nil
	}
	if lowest := slices.Min(slices.Collect(maps.Values(floors))); lowest > max(p.purged, 1) {
		if err := p.stream.Purge(ctx, "", lowest); err != nil {
			return err
		}
		p.purged, p.stalled, p.each = lowest, 0, nil
		return nil
	}
	p.stalled++
	if p.stalled%p.stallPasses != 0 && !urgent {
		return nil
	}
	if p.each == nil {
		p.each = map[string]uint64{}
	}
	for subject, floor := range floors {
		if floor > max(p.purged, p.each[subject]) {
			if err := p.stream.Purge(ctx, subject, floor); err != nil {
				return err
			}
			p.each[subject] = floor
		}
	}
	return nil
}
