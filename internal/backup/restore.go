package backup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/cursor"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/core/frame"
)

// A restored class goes on at a seq that is made from the time, so that no restore needs to know of any other.
// No class decides events this fast, and the numbers stay exact as floats until the year 2112.
const (
	seqsPerMicrosecond = 2
	leastJump          = 1_000_000
)

// Options says how to restore.
type Options struct {
	// Storage changes the storage settings that were saved, and may be nil.
	Storage func(*config.Worker)
	// KeepSeq has each class go on with no jump. The old deployment must have ended with the backup.
	KeepSeq  bool
	Log      *slog.Logger
	Progress Progress
}

// Outcome describes a restored deployment.
type Outcome struct {
	Summary
	Replicas int
	Jump     uint64 // the least seq at which the classes go on; 0 if they keep theirs
}

// Checked is a backup that is sound.
type Checked struct {
	in      io.ReadSeeker
	summary Summary
}

// Check reads a whole backup.
func Check(in io.ReadSeeker, progress Progress) (Checked, error) {
	summary, err := check(in, progress)
	return Checked{in, summary}, err
}

func check(in io.Reader, progress Progress) (Summary, error) {
	var classes []core.Class
	items := 0
	summary, err := read(in, visitor{
		consumer: func(string, *cursor.Cursor) error { return nil },
		class: func(c class, each func(func([]frame.Item)) error) error {
			progress(fmt.Sprintf("checking: %d classes", len(classes)))
			if len(classes) > 0 && c.Class <= classes[len(classes)-1] {
				return fmt.Errorf("%w: class %s is out of order", errDamaged, c.Class)
			}
			classes, items = append(classes, c.Class), items+c.Commit.Items
			return each(func([]frame.Item) {})
		},
	})
	if err != nil {
		return summary, err
	}
	if err := summary.Settings.Rules().Validate(); err != nil {
		return summary, fmt.Errorf("%w: it has no settings", errDamaged)
	}
	possible := classesOf(summary.Settings.Rules())
	isForeign := func(c core.Class) bool { return !slices.Contains(possible, c) }
	if len(classes) != summary.Classes || items != summary.Items || slices.ContainsFunc(classes, isForeign) {
		return summary, fmt.Errorf("%w: its classes are not those that it lists", errDamaged)
	}
	return summary, nil
}

func classesOf(rules config.Rules) []core.Class {
	first, last, _ := engine.ClassRange(rules) // the rules are valid
	return store.Layout{First: first, Last: last}.Classes()
}

// Restore creates a deployment from a backup.
func Restore(ctx context.Context, b *bus.Bus, file Checked, o Options) (Outcome, error) {
	in, summary := file.in, file.summary
	if o.KeepSeq && summary.Busy {
		return Outcome{}, errors.New("the deployment was still deciding when this backup was made, so its seqs " +
			"would be used again; leave out --keep-seq, or stop its workers and back it up again")
	}
	if _, err := in.Seek(0, io.SeekStart); err != nil {
		return Outcome{}, err
	}
	worker := config.Worker{Deployment: summary.Settings.Deployment(), Named: map[string]bool{}}
	if o.Storage != nil {
		o.Storage(&worker)
	}
	target, err := store.BeginRestore(ctx, b, summary.Settings, worker, o.Log)
	if err != nil {
		return Outcome{}, err
	}
	r, err := newRestorer(ctx, target, o.KeepSeq)
	if err != nil {
		return Outcome{}, err
	}
	_, err = read(in, visitor{
		consumer: func(name string, place *cursor.Cursor) error {
			place.Offset = bus.Offset{} // the log starts anew
			return cursor.Put(ctx, b, name, place)
		},
		class: func(c class, items func(func([]frame.Item)) error) error {
			o.Progress(fmt.Sprintf("restoring: %d of %d classes", len(r.written), summary.Classes))
			return r.write(ctx, c, items)
		},
	})
	if err == nil {
		err = r.finish(ctx, o.Progress)
	}
	return Outcome{summary, target.Settings.Storage.Replicas, r.jump}, err
}

// RestoreInPlace makes a namespace safe to serve whose streams were put back from a copy.
func RestoreInPlace(ctx context.Context, b *bus.Bus, o Options) (Outcome, error) {
	if err := checkNoWorker(ctx, b); err != nil {
		return Outcome{}, err
	}
	target, err := store.BeginRestoreInPlace(ctx, b, o.Log)
	if err != nil {
		return Outcome{}, err
	}
	r, err := newRestorer(ctx, target, false)
	if err != nil {
		return Outcome{}, err
	}
	copied, err := target.WholeProgress(ctx)
	if err != nil {
		return Outcome{}, err
	}
	outcome := Outcome{Summary{Namespace: b.Namespace}, target.Settings.Storage.Replicas, r.jump}
	outcome.Time = time.Unix(0, max(copied.Checkpoint.Stamp, 1)) // the last sign of life
	from := &source{Store: target.Store, progress: copied, at: outcome.Time}
	restore := func(number core.Class) (items int, err error) {
		c, chunks, err := from.read(ctx, number)
		if err != nil {
			return 0, err
		}
		return c.Commit.Items, r.write(ctx, c, func(visit func([]frame.Item)) error {
			return c.items(func(i int) ([]byte, error) { return chunks[i], nil }, visit)
		})
	}
	// Small classes are mostly round trips, so they go together.
	isLarge := func(c core.Class) bool { return copied.Commits[c].Items > 1000 }
	all := classesOf(target.Settings.Rules)
	for done := 0; done < len(all); {
		o.Progress(fmt.Sprintf("restoring: %d of %d classes", done, len(all)))
		some := all[done:]
		if large := slices.IndexFunc(some, isLarge); large >= 0 {
			some = some[:max(large, 1)]
		}
		counts, err := bus.ForEach(some, restore)
		if err != nil {
			return outcome, err
		}
		for _, items := range counts {
			outcome.Items += items
		}
		done += len(some)
	}
	return outcome, r.finish(ctx, o.Progress)
}

// restorer writes classes as of one moment, at which the namespace has had no arrival.
type restorer struct {
	*store.Restoration
	now  time.Time
	jump uint64

	mu         sync.Mutex // guards the rest, since some classes are written together
	checkpoint store.Checkpoint
	router     *engine.Router
	written    map[core.Class]bool
}

func newRestorer(ctx context.Context, target *store.Restoration, keepSeq bool) (r *restorer, err error) {
	r = &restorer{Restoration: target, written: map[core.Class]bool{}}
	if r.now, err = target.SnapshotClock(ctx); err != nil {
		return nil, err
	}
	if !keepSeq {
		r.jump = uint64(r.now.UnixMicro()) * seqsPerMicrosecond
	}
	r.checkpoint = store.Checkpoint{Stamp: r.now.UnixNano(), Classes: map[core.Class]store.Routed{}}
	if target.History.HasTimeline() {
		r.checkpoint.Timeline = &engine.Timeline{Rules: target.History.Latest(), Clocks: map[core.Class]core.Clock{}}
	}
	if r.router, err = engine.NewRouter(target.FirstRules, r.checkpoint.Timeline); err != nil {
		return nil, err
	}
	r.router.Advance(r.now.UnixMilli())
	return r, nil
}

// write stores a class. Its deadlines move on by the time since it was saved.
func (r *restorer) write(ctx context.Context, c class, items func(func([]frame.Item)) error) error {
	commit, shift := r.open(c)
	last, err := r.Assignments.LastCommit(ctx, c.Class) // a recovery must not replay the events of a copy
	if err != nil {
		return fmt.Errorf("restore class %s: %w", c.Class, err)
	}
	point := frame.Point{Seq: commit.Seq, Position: commit.Position, StreamSeq: last.StreamSeq}
	snapshot := frame.NewSnapshot(point, r.FrameBytes())
	snapshot.Effective = commit.Effective
	// The class may not have heard yet that the ttl was turned off or on, which voids every deadline.
	keepsDeadlines := r.Settings.Rules.TTL > 0 && c.Clock.Undated == c.Commit.Effective.Undated
	err = items(func(some []frame.Item) {
		for _, it := range some {
			if it.IsTombstone() {
				it.Tombstone.Time += shift
				snapshot.AddTombstone(it.Tombstone)
				continue
			}
			saved := fit.Saved{Cell: it.Cell, ID: []byte(it.ID), W: it.W, F: it.F, Bin: it.Bin, Active: it.Active, Tag: it.Tag}
			if keepsDeadlines && it.Expiry.Deadline != 0 {
				saved.Expiry = fit.Expiry{Deadline: it.Expiry.Deadline + shift, Order: it.Expiry.Order}
			}
			snapshot.Add(saved)
		}
	})
	if err == nil {
		err = r.WriteClass(ctx, c.Class, snapshot, commit, c.Commit.Seq, last.Fence)
	}
	if err != nil {
		return fmt.Errorf("restore class %s: %w", c.Class, err)
	}
	return nil
}

// open enters a class in the checkpoint. It returns the class's new commit, and how far its clock has moved on.
func (r *restorer) open(c class) (commit core.Commit, shift int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.written[c.Class] = true
	commit = c.Commit
	commit.Writer, commit.Position, commit.Effective = "restore", core.Position{}, core.EffectiveRules{}
	if r.jump > 0 {
		commit.Seq = max(r.jump, c.Commit.Seq+leastJump)
		commit.Skipped += commit.Seq - c.Commit.Seq
	}
	if commit.Requests() == 0 && commit.Items == 0 {
		return commit, 0 // it stays without an owner until its first request
	}
	now, clock := r.now.UnixMilli(), core.Clock{Paused: c.Clock.Behind(c.Time)}
	shift = clock.At(now) - c.Clock.At(c.Time)
	if ttl := time.Duration(r.Settings.Rules.TTL).Milliseconds(); ttl > 0 {
		if c.Clock.Undated > 0 {
			clock.Undated = c.Clock.Undated + shift
		} else if cmp.Or(c.Commit.Effective, engine.EffectiveRulesOf(r.FirstRules)).TTL == 0 ||
			c.Clock.Undated == core.Never { // the class had not heard of this ttl
			clock.Undated = clock.At(now) + ttl
		}
	}
	if t := r.checkpoint.Timeline; t != nil {
		t.Clocks[c.Class] = clock
	}
	commit.Position, commit.Effective = core.Position{Stamp: r.checkpoint.Stamp}, r.router.Effective(c.Class, now)
	r.checkpoint.Classes[c.Class] = store.Routed{Requests: commit.Requests(), Last: commit.Position}
	return commit, shift
}

// finish has the classes jump too that were unused, since they may have had events since.
func (r *restorer) finish(ctx context.Context, progress Progress) error {
	if r.jump > 0 {
		unused := slices.DeleteFunc(classesOf(r.Settings.Rules), func(c core.Class) bool { return r.written[c] })
		progress(fmt.Sprintf("restoring: %d classes that were not in use", len(unused)))
		_, err := bus.ForEach(unused, func(c core.Class) (struct{}, error) {
			return struct{}{}, r.write(ctx, class{Class: c}, func(func([]frame.Item)) error { return nil })
		})
		if err != nil {
			return err
		}
	}
	return r.Finish(ctx, r.checkpoint)
}
