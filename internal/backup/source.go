package backup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/cenkalti/backoff/v4"
	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/membership"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/core/frame"
	"github.com/fragpack/fragpack/internal/worker/eventlog"
	"github.com/fragpack/fragpack/internal/worker/snapshotter"
)

// snapshotWait is how long an owner has to store the snapshot that it was asked for.
const snapshotWait = 30 * time.Second

// source reads the classes' states, each as of some moment or later.
//
// Replaying a class's log costs the bus and this process far more than copying a snapshot does. So
// a class that has an owner is asked for a new one. Any other is recovered, as a worker would.
type source struct {
	*store.Store
	progress *store.Progress
	at       time.Time           // from which the deadlines are reckoned
	asked    map[core.Class]bool // for a snapshot
}

// askOwners has those that are active store a snapshot, unless their newest is up to date.
func (s *source) askOwners(ctx context.Context, view *membership.View) error {
	s.asked = map[core.Class]bool{}
	for class := range view.Packers() {
		s.asked[class] = true
	}
	_, err := bus.ForEach(slices.Collect(maps.Keys(s.asked)), func(class core.Class) (struct{}, error) {
		_, isNew, err := s.newest(ctx, class)
		if err == nil && !isNew {
			err = s.Conn.Publish(s.OwnerSubject(class, bus.OwnerSnapshot), nil)
		}
		return struct{}{}, err
	})
	return err
}

func (s *source) newest(ctx context.Context, class core.Class) (snapshot store.Snapshot, isNew bool, err error) {
	list, err := s.Snapshots(ctx, class)
	if len(list) == 0 {
		return snapshot, false, err
	}
	last := s.progress.Commits[class]
	return list[0], list[0].Seq >= last.Seq && !last.Position.After(list[0].Position), nil
}

// read returns a class and its chunks. It tries again, since an owner may replace a snapshot while that is read.
func (s *source) read(ctx context.Context, number core.Class) (c class, chunks [][]byte, err error) {
	const tries = 10
	err = backoff.Retry(func() (err error) {
		if s.asked[number] && s.progress.Commits[number].Seq > 0 {
			delete(s.asked, number)
			c, chunks, err = s.copySnapshot(ctx, number)
		} else {
			c, chunks, err = s.recover(ctx, number)
		}
		if errors.Is(err, core.ErrVersion) || errors.Is(err, nats.ErrPermissionViolation) {
			return backoff.Permanent(err)
		}
		return err
	}, backoff.WithMaxRetries(bus.Backoff(ctx), tries))
	if err != nil {
		return c, nil, fmt.Errorf("read class %s: %w", number, err)
	}
	c.Class, c.Chunks, c.Clock, c.Time = number, len(chunks), c.Commit.Effective.Clock, s.at.UnixMilli()
	checkpoint := s.progress.Checkpoint
	if t := checkpoint.Timeline; t != nil && checkpoint.Stamp >= c.Commit.Position.Stamp {
		c.Clock = t.Clock(number, c.Time)
	} else if t.IsStopped(c.Time) { // the checkpoint is a moment behind, and the outage began just after
		c.Time = t.LastTick + engine.TickLife.Milliseconds()
	}
	c.Time = max(c.Time, c.Commit.Position.Millis())
	return c, chunks, nil
}

func (s *source) copySnapshot(ctx context.Context, number core.Class) (c class, chunks [][]byte, err error) {
	waiting, cancel := context.WithTimeout(ctx, snapshotWait)
	defer cancel()
	var snapshot store.Snapshot
	err = bus.Retry(waiting, func() (err error) {
		var isNew bool
		if snapshot, isNew, err = s.newest(ctx, number); err == nil && !isNew {
			return errors.New("its owner has stored no new snapshot")
		}
		return err
	})
	if err != nil {
		clear(s.asked) // the others would take as long
		return c, nil, err
	}
	// The totals are in the commit that the snapshot follows.
	c = class{Commit: s.progress.Commits[number].Commit, Point: snapshot.Point, Records: snapshot.Items}
	if c.Commit.Seq != snapshot.Seq {
		m, err := s.Assignments.HeaderAfter(ctx, s.EventSubject(number), bus.Offset{StreamSeq: snapshot.StreamSeq - 1})
		if c.Commit, _ = store.CommitOf(m); err != nil || c.Commit.Seq != snapshot.Seq {
			return c, nil, cmp.Or(err, errors.New("the log does not have its snapshot's last event"))
		}
	}
	c.Commit.Position, c.Commit.Effective = snapshot.Position, snapshot.Effective
	err = s.ReadChunks(ctx, number, snapshot, func(chunk []byte, _ []frame.Item) error {
		chunks = append(chunks, chunk)
		return nil
	})
	return c, chunks, err
}

// recover takes the newest state that is stored. If the log has lost its end, that is a snapshot's.
func (s *source) recover(ctx context.Context, number core.Class) (c class, chunks [][]byte, err error) {
	snapshots, events := snapshotter.New(s.Store, number, nil, 0), eventlog.New(s.Store, number, nil)
	defer events.Close()
	list, err := s.Snapshots(ctx, number)
	if err != nil {
		return c, nil, err
	}
	last, err := events.ReadLast(ctx)
	if err != nil {
		return c, nil, err
	}
	known := engine.NewClass(number, s.FirstRules)
	known.Seq, known.Counts = last.Seq, last.Counts
	state, err := snapshots.Newer(ctx, list, known)
	if err == nil && state == known {
		state, _, err = events.Recover(ctx, snapshots, list, last)
	}
	if err != nil {
		return c, nil, err
	}
	snapshot := frame.NewSnapshot(frame.Point{Seq: state.Seq}, chunkBytes)
	for state.StartSnapshot(snapshot); state.Scanning(); {
		state.StepScan()
	}
	c = class{Commit: events.CommitOf(state), Point: snapshot.Point, Records: snapshot.Items}
	c.Commit.Skipped = state.Seq - state.Unasked() - last.Requests()
	return c, snapshot.Chunks(), nil
}
