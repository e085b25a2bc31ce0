package trim

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
)

// events trims the assignments stream to the retention. Whatever the retention, a
// class keeps its last frame, which is its fence, and the events after its covering
// snapshot. That is the newest snapshot that is synced and is not the class's
// newest, so recovery can do without the newest one.
type events struct {
	store   *store.Store
	out     *bus.Publisher
	frames  purger
	covered map[core.Class]store.Snapshot // the covering snapshots, as last seen
	delay   time.Duration
	seen    *jetstream.StreamInfo // in the last pass
}

func (e *events) trim(ctx context.Context, p *store.Progress) error {
	if e.seen != nil && store.LostEvents(e.seen, p.Events) {
		clear(e.covered)
		e.frames.purged, e.frames.each = 0, nil
	}
	e.seen = p.Events
	state := p.Events.State
	if state.Msgs <= state.NumSubjects && !IsNearlyFull(p.Events) {
		return nil // nothing but fences, which are in nobody's way
	}
	settings, _, err := e.store.LoadSettings(ctx)
	if err != nil {
		return err
	}
	cutoff, err := e.cutoff(ctx, settings.Storage.Retention, p.Events)
	if err != nil || cutoff <= state.FirstSeq {
		return err
	}
	now, err := e.store.SnapshotClock(ctx)
	if err != nil {
		return err
	}
	floors := map[string]uint64{}
	var errs []error
	for subject := range state.Subjects {
		floors[subject] = min(cutoff, state.LastSeq) // for one that has only foreign messages; see [bus.Stream.Purge]
		if class, ok := core.ClassOf(subject); ok && p.Commits[class].Fence > 0 {
			floors[subject], err = e.floor(ctx, p, class, cutoff, now.Add(-e.delay))
			errs = append(errs, err)
		}
	}
	return errors.Join(append(errs, e.frames.purge(ctx, floors, IsNearlyFull(p.Events)))...)
}

// cutoff returns the stream sequence from which the retention keeps frames.
func (e *events) cutoff(
	ctx context.Context, keep config.Retention, info *jetstream.StreamInfo,
) (cutoff uint64, err error) {
	state := info.State
	if oldest := info.TimeStamp.Add(-keep.Age); keep.Age > 0 && state.FirstTime.Before(oldest) {
		cutoff, err = e.store.Assignments.FirstSince(ctx, info, oldest)
		if err != nil {
			return 0, err
		}
		if cutoff == 0 {
			cutoff = state.LastSeq + 1
		}
	}
	if keep.Size > 0 && state.Bytes > uint64(keep.Size) {
		bySize, err := e.cutoffBySize(ctx, state, state.Bytes-uint64(keep.Size))
		if err != nil {
			return 0, err
		}
		// If not even an empty frame fits, no fence can go. So the cutoff must reach past them all.
		const emptyFrameBytes = 1 << 10
		if limit := info.Config.MaxBytes; limit > 0 && limit-int64(state.Bytes) < emptyFrameBytes {
			bySize += state.NumSubjects
		}
		cutoff = max(cutoff, bySize)
	}
	// Later frames may belong to classes that this pass has not heard of.
	return min(cutoff, state.LastSeq+1), nil
}

// cutoffBySize estimates how many of the oldest frames make up the excess. The
// server does not say, so a few are sampled in case they are larger than most.
func (e *events) cutoffBySize(ctx context.Context, state jetstream.StreamState, excess uint64) (uint64, error) {
	const samples = 4
	first := state.LastSeq + 1 - state.Msgs // as if any holes were at the front
	mean, sampled := state.Bytes/state.Msgs+1, uint64(0)
	for i := range uint64(samples) {
		m, err := e.store.Assignments.Next(ctx, e.store.AllEvents(), first+excess/mean*i/samples)
		if err != nil {
			return 0, err
		}
		sampled += uint64(len(m.Data)) / samples
	}
	return first + excess/max(mean, sampled) + 1, nil
}

// floor returns the stream sequence from which a class needs its frames. If that is
// below the cutoff, it requests a snapshot of the owner or moves the fence, so that a
// later pass can trim more.
func (e *events) floor(
	ctx context.Context, p *store.Progress, class core.Class, cutoff uint64, syncedBy time.Time,
) (uint64, error) {
	last := p.Commits[class]
	reaches := func(s store.Snapshot) bool { return s.StreamSeq+1 >= cutoff || s.Seq == last.Seq }
	if !reaches(e.covered[class]) {
		list, err := e.store.Snapshots(ctx, class)
		if err != nil {
			return 0, err
		}
		spares := list[min(1, len(list)):]
		// One that is ahead of the commit covers nothing. It is from before a loss, or the commit is outdated.
		if len(list) > 0 && list[0].IsAheadOf(last) {
			e.store.ForgetCommit(class)
		}
		covers := func(s store.Snapshot) bool {
			return s.Synced(syncedBy) && !s.IsAheadOf(last)
		}
		if i := slices.IndexFunc(spares, covers); i >= 0 {
			e.covered[class] = spares[i]
		}
		if !slices.ContainsFunc(spares, reaches) {
			if err := e.store.Conn.Publish(e.store.OwnerSubject(class, bus.OwnerSnapshot), nil); err != nil {
				return 0, fmt.Errorf("request a snapshot: %w", err)
			}
		}
	}
	switch old := e.covered[class]; {
	case old.Seq != last.Seq || old.Seq == 0:
		return min(old.StreamSeq+1, last.StreamSeq, cutoff), nil
	case last.StreamSeq < cutoff:
		return e.moveFence(ctx, class, last, cutoff)
	default:
		return cutoff, nil
	}
}

// moveFence ends an idle class's log with a fresh frame of no events, so that
// its last real one need not hold up the whole stream.
func (e *events) moveFence(
	ctx context.Context, class core.Class, last store.LastCommit, cutoff uint64,
) (uint64, error) {
	empty := codec.NewEncoder(codec.Format(e.store.Settings.Rules.EventFormat)).Bytes()
	_, err := e.out.Append(ctx, store.EventFrame(e.store.Bus, class, last.Commit, empty), last.Fence)
	e.store.ForgetCommit(class)
	if err != nil {
		if bus.IsRefused(err) || bus.IsFull(err) {
			err = nil // the owner has just committed, or the other classes must make room first
		}
		return last.StreamSeq, err
	}
	return cutoff, nil
}

// IsNearlyFull reports whether a stream has used nine tenths of its limit.
func IsNearlyFull(info *jetstream.StreamInfo) bool {
	return info.Config.MaxBytes > 0 && int64(info.State.Bytes) > info.Config.MaxBytes/10*9
}
