// Package trim keeps a deployment's streams in bounded space.
//
// Invariant: a message is removed only when other stored data makes it needless, and
// that data is old enough to be on disk. A checkpoint replaces arrivals, events
// replace class frames, and a snapshot replaces events. The one exception is a
// half-full arrivals or classes stream, which does not wait for the disk.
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
	// stallRounds is how many rounds one class may hold up a stream before the
	// others are trimmed around it.
	stallRounds = 5
)

// Run trims once a second until ctx ends. Nothing goes until what replaces it
// has been stored for delay, and so has reached the disk.
func Run(ctx context.Context, s *store.Store, delay time.Duration, log *slog.Logger) {
	var progress store.Progress
	// A class that is asked for snapshots needs the delay too, for them to settle.
	rounds := stallRounds + int(delay/interval)
	requests := requests{store: s, delay: delay, frames: purger{stream: s.Classes, stallRounds: stallRounds}, goals: map[core.Class]goal{}, floors: map[string]uint64{}}
	events := events{store: s, out: s.NewPublisher(), frames: purger{stream: s.Assignments, stallRounds: rounds}, delay: delay, covered: map[core.Class]store.Snapshot{}}
	defer events.out.Close()
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		err := progress.Refresh(ctx, s)
		if err == nil {
			err = errors.Join(requests.trim(ctx, &progress), events.trim(ctx, &progress))
		}
		if err != nil && ctx.Err() == nil {
			log.Warn("could not trim the streams this time", "error", err)
		}
	}
}

// purger trims a stream whose subjects each need it from a floor on.
type purger struct {
	stream      *bus.Stream
	stallRounds int
	purged      uint64 // everything before this is gone
	stalled     int    // rounds in which the lowest floor has not moved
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
	if p.stalled%p.stallRounds != 0 && !urgent {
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
