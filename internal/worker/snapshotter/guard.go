package snapshotter

import (
	"context"
	"errors"
	"maps"
	"math"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/frame"
)

// listsPerCheck is how many lists are read only because somebody may have changed them.
const listsPerCheck = 64

// Guard checks the snapshots of a worker's classes against their stream. Once the log is trimmed, a class whose
// snapshots are removed exists only in its worker's memory, and must store a new one before that worker stops.
type Guard struct {
	store  *store.Store
	onLoss func(core.Class)
	turn   chan struct{} // holds a token during a check

	mu      sync.Mutex
	watches map[core.Class]*watch
}

// watch is one class's part of a guard.
type watch struct {
	lost      chan struct{}
	isNeeded  atomic.Bool // the class has a snapshot that it counts on
	replacing atomic.Bool

	// As of the latest check:
	census store.SnapshotCensus
	list   []store.Snapshot
}

// NewGuard returns a guard that tells onLoss of each class that has lost a snapshot.
func NewGuard(s *store.Store, onLoss func(core.Class)) *Guard {
	return &Guard{store: s, onLoss: onLoss, turn: make(chan struct{}, 1), watches: map[core.Class]*watch{}}
}

// Add watches a snapshotter's class until remove is called.
func (g *Guard) Add(s *Snapshotter) (remove func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.watches[s.class] = s.watch
	return func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		if g.watches[s.class] == s.watch {
			delete(g.watches, s.class)
		}
	}
}

func (g *Guard) watching(matters func(*watch) bool) map[core.Class]*watch {
	g.mu.Lock()
	defer g.mu.Unlock()
	some := maps.Clone(g.watches)
	maps.DeleteFunc(some, func(_ core.Class, w *watch) bool { return !matters(w) })
	return some
}

// Check looks at each class whose chunks have changed, and at some others.
func (g *Guard) Check(ctx context.Context) error { return g.check(ctx, listsPerCheck) }

// Settle checks every class, and waits until those that have lost a snapshot have stored another.
func (g *Guard) Settle(ctx context.Context) error {
	if err := g.check(ctx, math.MaxInt); err != nil {
		return err
	}
	return bus.Retry(ctx, func() error {
		if len(g.watching(func(w *watch) bool { return w.replacing.Load() })) > 0 {
			return errors.New("some classes have not replaced their lost snapshots")
		}
		return nil
	})
}

func (g *Guard) check(ctx context.Context, enough int) error {
	select {
	case g.turn <- struct{}{}:
		defer func() { <-g.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	watches := g.watching(func(w *watch) bool { return w.isNeeded.Load() })
	if len(watches) == 0 {
		return nil
	}
	censusOf, err := g.store.CountSnapshots(ctx)
	if err != nil {
		return err
	}
	var due []core.Class
	for class, w := range watches {
		if now := censusOf(class); now.Chunks != w.census.Chunks || (now != w.census && len(due) < enough) {
			due = append(due, class)
		}
	}
	_, err = bus.ForEach(due, func(class core.Class) (struct{}, error) {
		return struct{}{}, g.checkClass(ctx, class, watches[class], censusOf(class))
	})
	return err
}

func (g *Guard) checkClass(ctx context.Context, class core.Class, w *watch, now store.SnapshotCensus) error {
	list, err := g.store.Snapshots(ctx, class)
	if err != nil {
		return err
	}
	listed := uint64(0)
	for _, s := range list {
		listed += uint64(max(s.Chunks, 1))
	}
	// The counts can only raise a suspicion, since the class may be storing a snapshot just now.
	isLost := len(list) == 0
	if !isLost && (now.Chunks < listed || list[len(list)-1].First < now.First ||
		(now.Chunks < w.census.Chunks && slices.Equal(list, w.list))) {
		if isLost, err = g.forgetDamaged(ctx, class, list); err != nil {
			return err
		}
	}
	w.census, w.list = now, list
	if isLost && !w.replacing.Swap(true) {
		g.onLoss(class)
		select {
		case w.lost <- struct{}{}:
		default:
		}
	}
	return nil
}

// forgetDamaged reads some snapshots, and takes those off the list that are damaged, if any are.
func (g *Guard) forgetDamaged(ctx context.Context, class core.Class, list []store.Snapshot) (found bool, err error) {
	var damaged []store.Snapshot
	for _, s := range list {
		err := g.store.ReadSnapshot(ctx, class, s, func([]frame.Item) error { return nil })
		if errors.Is(err, core.ErrDamaged) {
			damaged = append(damaged, s)
		} else if err != nil {
			return false, err
		}
	}
	// The class removes a snapshot's chunks only after it has taken that off the list.
	list, err = g.store.Snapshots(ctx, class)
	if err != nil || !slices.ContainsFunc(list, func(s store.Snapshot) bool { return slices.Contains(damaged, s) }) {
		return false, err
	}
	return true, g.store.ForgetSnapshots(ctx, class, damaged)
}
