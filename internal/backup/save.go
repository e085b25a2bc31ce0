package backup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/cenkalti/backoff/v4"
	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/cursor"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/core/frame"
	"github.com/fragpack/fragpack/internal/worker/eventlog"
	"github.com/fragpack/fragpack/internal/worker/snapshotter"
)

// Progress hears a line about the work now and then.
type Progress func(string)

// Save writes a backup of a deployment, which may be running. It only reads, and holds one class at a time.
func Save(ctx context.Context, s *store.Store, out io.Writer, progress Progress) (Summary, error) {
	summary, w := Summary{Namespace: s.Namespace}, newWriter(out)
	workers, err := RunningWorkers(ctx, s.Bus)
	if err != nil {
		return summary, err
	}
	// The places come first, so that none is ahead of its class.
	places, err := cursor.List(ctx, s.Bus, math.MaxInt)
	if err != nil && !errors.Is(err, bus.ErrNoDeployment) {
		return summary, err
	}
	for _, name := range slices.Sorted(maps.Keys(places)) {
		if !strings.HasPrefix(name, cursor.SinkPrefix) {
			putJSON(w, consumersDir+name, *places[name])
		}
	}
	before, err := s.WholeProgress(ctx)
	if err != nil {
		return summary, err
	}
	classes := slices.Sorted(maps.Keys(before.Commits))
	for i, number := range classes {
		progress(fmt.Sprintf("saving: %d of %d classes", i, len(classes)))
		c, snapshot, err := readClass(ctx, s, number, time.Time{})
		if err != nil {
			return summary, err
		}
		if c.Commit.Seq > 0 {
			w.putClass(c, snapshot)
			summary.Classes, summary.Items = summary.Classes+1, summary.Items+c.Commit.Items
		}
		if w.err != nil {
			return summary, fmt.Errorf("write the backup: %w", w.err)
		}
	}
	summary.Served = len(workers) > 0
	if err := summary.complete(ctx, s, before); err != nil {
		return summary, err
	}
	if err := w.close(summary); err != nil {
		return summary, fmt.Errorf("write the backup: %w", err)
	}
	return summary, nil
}

// complete reads the settings last, so that no class has later rules.
func (summary *Summary) complete(ctx context.Context, s *store.Store, before *store.Progress) error {
	after, err := s.WholeProgress(ctx)
	if err != nil {
		return err
	}
	routed := after.Checkpoint.Arrival.StreamSeq
	for class, last := range after.Commits {
		summary.Busy = summary.Busy || last.Seq != before.Commits[class].Seq
		summary.Unanswered = summary.Unanswered || after.Lag(class) > 0
		routed = max(routed, last.Position.Arrival)
	}
	arrivals, err := s.Arrivals.Info(ctx, "")
	if err != nil {
		return err
	}
	if arrivals.State.LastSeq > routed { // it is only for a notice, so an error is no reason to fail
		next, _ := s.Arrivals.HeaderAfter(ctx, s.Subject("arrivals"), bus.Offset{StreamSeq: routed})
		summary.Unanswered = summary.Unanswered || next.StreamSeq > 0
	}
	summary.Time = arrivals.TimeStamp
	summary.Settings, err = s.History(ctx)
	return err
}

// readClass returns a class's newest state that is stored. Its clock is as of a time, or else as of now.
// It tries again, since the class's owner may replace a snapshot while that is read.
func readClass(
	ctx context.Context, s *store.Store, number core.Class, at time.Time,
) (c class, snapshot *frame.Snapshot, err error) {
	const tries = 10
	var state *engine.Class
	var checkpoint store.Checkpoint
	err = backoff.Retry(func() (err error) {
		if checkpoint, err = s.Checkpoint(ctx); err == nil {
			state, c.Commit, err = recoverClass(ctx, s, number)
		}
		if errors.Is(err, core.ErrVersion) || errors.Is(err, nats.ErrPermissionViolation) {
			return backoff.Permanent(err)
		}
		return err
	}, backoff.WithMaxRetries(bus.Backoff(ctx), tries))
	if err != nil {
		return c, nil, fmt.Errorf("read class %s: %w", number, err)
	}
	c.Class, c.Clock, c.Time = number, c.Commit.Effective.Clock, cmp.Or(at, s.Now()).UnixMilli()
	if t := checkpoint.Timeline; t != nil && checkpoint.Stamp >= c.Commit.Position.Stamp {
		c.Clock = t.Clock(number, c.Time)
	} else if t.IsStopped(c.Time) { // the checkpoint is a moment behind, and the outage began just after
		c.Time = t.LastTick + engine.TickLife.Milliseconds()
	}
	c.Time = max(c.Time, c.Commit.Position.Millis())
	snapshot = frame.NewSnapshot(c.point(), chunkBytes)
	for state.StartSnapshot(snapshot); state.Scanning(); {
		state.StepScan()
	}
	return c, snapshot, nil
}

// recoverClass recovers as a packer does. If the log has lost its end, a snapshot may know more.
func recoverClass(ctx context.Context, s *store.Store, number core.Class) (*engine.Class, core.Commit, error) {
	snapshots, events := snapshotter.New(s, number, nil, 0), eventlog.New(s, number, nil)
	defer events.Close()
	list, err := s.Snapshots(ctx, number)
	if err != nil {
		return nil, core.Commit{}, err
	}
	last, err := events.ReadLast(ctx)
	if err != nil {
		return nil, core.Commit{}, err
	}
	known := engine.NewClass(number, s.FirstRules)
	known.Seq, known.Expired, known.Moved, known.Stale = last.Seq, last.Expired, last.Moved, last.Stale
	state, err := snapshots.Newer(ctx, list, known)
	if err == nil && state == known {
		state, _, err = events.Recover(ctx, snapshots, list, last)
	}
	if err != nil {
		return nil, core.Commit{}, err
	}
	commit := events.CommitOf(state)
	commit.Skipped = commit.Seq - commit.Expired - last.Requests()
	return state, commit, nil
}
