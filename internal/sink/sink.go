// Package sink keeps the events, the live items and each cell's usage in a database, exactly once.
//
// The tables and each class's position change in one transaction, and the sink keeps nothing else. So it
// meets every failure in one way: it drops its connection and its memory, and starts again from the positions.
package sink

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/cenkalti/backoff/v4"
	"github.com/nats-io/nats.go"
	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/time/rate"

	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
)

const (
	// maxShards is how many parts the classes are shared in. A lock for each class could be too many.
	maxShards = 32
	// shareInterval is how often a sink looks whether others have come or gone.
	shareInterval = 500 * time.Millisecond
)

var errNoBus = errors.New("the sink has no connection to the bus")

// Options is what a sink needs beside its bus.
type Options struct {
	Connect func(context.Context) (Session, error)
	Name    string    // under which `status` shows it
	Since   time.Time // where new tables begin; zero for the oldest stored event
	Log     *slog.Logger
	Metrics prometheus.Registerer
}

// Sink is one process's part in keeping some tables.
type Sink struct {
	Options
	bus     *bus.Bus
	client  *client.Client
	metrics *metrics

	started            bool // it has been ready
	problem            atomic.Pointer[error]
	complaint, refusal rate.Sometimes
}

// New returns a sink that has not started.
func New(b *bus.Bus, options Options) (*Sink, error) {
	c, err := client.NewWithDomain(b.Conn, b.Namespace, b.Domain)
	if err != nil {
		return nil, err
	}
	s := &Sink{Options: options, bus: b, client: c, metrics: newMetrics(options.Metrics)}
	s.complaint.Interval, s.refusal.Interval = 10*time.Second, time.Minute
	s.problem.Store(new(errors.New("the sink is starting")))
	return s, nil
}

// Ready returns nil while the sink's share of the tables follows the events, and otherwise why not.
func (s *Sink) Ready() error {
	if !s.bus.Conn.IsConnected() {
		return errNoBus
	}
	return cmp.Or(s.bus.CutOff(), *s.problem.Load())
}

// Run keeps the tables until ctx ends. It waits out every failure but a refusal at its start.
func (s *Sink) Run(ctx context.Context) error {
	defer s.client.Close()
	defer s.bus.LeaveWhenCutOff(s.Log, nil, bus.Assignments)()
	err := bus.Retry(ctx, func() error {
		err := s.runSession(ctx)
		s.problem.Store(&err)
		s.metrics.shards.Set(0)
		isRefused := errors.Is(err, ErrRefused) || errors.Is(err, ErrOtherDeployment) ||
			errors.Is(err, nats.ErrPermissionViolation)
		if (isRefused && !s.started) || s.bus.Conn.IsClosed() {
			return backoff.Permanent(errors.Join(err, s.bus.Conn.LastError()))
		}
		if isRefused { // which a lesser error just before must not hide
			s.refusal.Do(func() { s.Log.Error("the sink is stopped, and keeps trying", "error", err) })
		}
		s.complain(ctx, err)
		return err
	})
	if ctx.Err() != nil {
		return nil
	}
	return err
}

func (s *Sink) complain(ctx context.Context, err error) {
	if ctx.Err() == nil {
		s.metrics.failures.Inc()
		s.complaint.Do(func() { s.Log.Warn("the sink is held up, and keeps trying", "error", err) })
	}
}

// runSession works on one connection to the database, until anything fails.
func (s *Sink) runSession(ctx context.Context) error {
	if !s.bus.Conn.IsConnected() {
		return errNoBus
	}
	db, err := s.Connect(ctx)
	if err != nil {
		return err
	}
	defer db.Close()
	log, err := store.OpenLog(ctx, s.bus)
	if err != nil {
		return err
	}
	if err := db.Start(ctx, func() (*Batch, error) { return s.firstBatch(ctx, log) }); err != nil {
		return err
	}
	shards := shardsOf(log)
	held, err := db.Share(ctx, len(shards))
	for err == nil {
		held, err = s.runShare(ctx, db, log, shards, held)
	}
	return err
}

// firstBatch gives new tables their positions.
func (s *Sink) firstBatch(ctx context.Context, log *store.Log) (*Batch, error) {
	ends, err := log.Ends(ctx, func(core.Class) bool { return true })
	if err != nil {
		return nil, err
	}
	first, err := ends.Since(ctx, s.Since)
	if err != nil {
		return nil, err
	}
	classes, t := slices.Sorted(maps.Keys(ends.Lasts)), newTables(nil)
	seqs, err := ends.SeqsBefore(ctx, classes, first)
	for i, class := range classes {
		t.class(class)
		if seqs[i] > 0 {
			t.addGap(Gap{Class: class, From: 1, To: seqs[i], Cause: Start}, seqs[i], ends.Info.TimeStamp)
		}
	}
	if s.Since.Before(ends.Info.TimeStamp) {
		t.advance(s.Since)
	}
	return t.take(), err
}

// shardsOf deals the classes out. Where those are not known, it returns one shard that names none.
func shardsOf(log *store.Log) [][]core.Class {
	layout, known := store.LayoutOf(log.Opened())
	if !known {
		return [][]core.Class{nil}
	}
	shards := make([][]core.Class, min(layout.Last-layout.First+1, maxShards))
	for i, class := range layout.Classes() {
		shard := max(i-1, 0) % len(shards) // Invalid goes with the first
		shards[shard] = append(shards[shard], class)
	}
	return shards
}

// runShare follows the classes of the shards that are held, and returns the next ones when those change.
func (s *Sink) runShare(
	ctx context.Context, db Session, log *store.Log, shards [][]core.Class, held []int,
) (next []int, err error) {
	var mine []core.Class
	for _, shard := range held {
		mine = append(mine, shards[shard]...)
	}
	slices.Sort(mine)
	work := func() error { // of a sink that stands by
		s.problem.Store(new(error))
		return pause(ctx, shareInterval)
	}
	if len(held) > 0 {
		f, err := s.follow(ctx, db, log, mine)
		if err != nil {
			return nil, err
		}
		defer f.events.Stop()
		work = func() error { return f.work(ctx) }
	}
	s.Log.Info("ready", "shards", len(held), "of", len(shards))
	s.started = true
	s.metrics.shards.Set(float64(len(held)))
	chores := chores{Sink: s, db: db}
	for next = held; err == nil && slices.Equal(next, held); {
		err = work()
		if err == nil && slices.Contains(held, 0) {
			err = chores.do(ctx)
		}
		if err == nil {
			next, err = db.Share(ctx, len(shards))
		}
	}
	return next, err
}

// work follows the events until it is time to look at the shares again.
func (f *follower) work(ctx context.Context) (err error) {
	for began := time.Now(); err == nil && time.Since(began) < shareInterval; {
		stale := f.staleClasses()
		f.metrics.stale.Set(float64(len(stale)))
		if len(stale) > 0 {
			f.problem.Store(new(fmt.Errorf("the live items of %d classes are yet to be rebuilt, such as class %s",
				len(stale), stale[0])))
		} else {
			f.problem.Store(new(error))
		}
		err = errors.Join(f.step(ctx, shareInterval), ctx.Err())
	}
	return err
}

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
