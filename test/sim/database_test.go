package sim

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/sink"
	"github.com/fragpack/fragpack/internal/testkit"
)

var errDatabaseDown = errors.New("the database is down")

// database stands in for PostgreSQL, which cannot run in fake time. It is stricter than that
// about what a batch may do. The tests in the folder above use the real one.
type database struct {
	world *world

	mu       sync.Mutex
	outages  int
	sessions []*session
	holders  map[int]*session // by shard

	created   bool
	positions map[core.Class]sink.Position
	events    testkit.History
	gaps      []sink.Gap
	live      map[sink.Key]sink.Item
	usage     map[usageKey]usageRow
}

type usageKey struct {
	minute int64
	cell   string
	class  core.Class
}

type usageRow struct{ users, channels, assignments, blocks, moves, expiries, drops int }

func (r usageRow) count(e codec.Event, by int) usageRow {
	for counter, counts := range map[*int]bool{
		&r.assignments: e.Kind == codec.Assigned, &r.blocks: e.Reason == codec.Blocked,
		&r.moves: e.Kind == codec.Updated && e.Bin != e.FromBin, &r.expiries: e.Cause == codec.Expired,
		&r.drops: e.Cause == codec.Dropped,
	} {
		if counts {
			*counter += by
		}
	}
	return r
}

func newDatabase(w *world) *database {
	return &database{
		world: w, holders: map[int]*session{}, positions: map[core.Class]sink.Position{}, events: testkit.History{},
		live: map[sink.Key]sink.Item{}, usage: map[usageKey]usageRow{},
	}
}

func (db *database) stop() (fix func()) {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.outages++
	db.sessions = nil
	clear(db.holders)
	return func() {
		db.mu.Lock()
		defer db.mu.Unlock()
		db.outages--
	}
}

type session struct{ db *database }

func (db *database) connect(context.Context) (sink.Session, error) {
	db.mu.Lock()
	defer db.mu.Unlock()
	if db.outages > 0 {
		return nil, errDatabaseDown
	}
	db.sessions = append(db.sessions, &session{db})
	return db.sessions[len(db.sessions)-1], nil
}

func (s *session) do(work func(db *database)) error {
	s.db.mu.Lock()
	defer s.db.mu.Unlock()
	if !slices.Contains(s.db.sessions, s) {
		return errDatabaseDown
	}
	work(s.db)
	return nil
}

func (s *session) Close() {
	_ = s.do(func(db *database) {
		db.sessions = slices.DeleteFunc(db.sessions, func(other *session) bool { return other == s })
		maps.DeleteFunc(db.holders, func(_ int, holder *session) bool { return holder == s })
	})
}

func (s *session) Start(_ context.Context, first func() (*sink.Batch, error)) error {
	b, err := first()
	if err != nil {
		return err
	}
	return s.do(func(db *database) {
		if !db.created && b != nil {
			db.apply(b)
		}
		db.created = true
	})
}

func (s *session) Share(_ context.Context, shards int) (held []int, err error) {
	err = s.do(func(db *database) {
		for shard := range shards {
			wanted := db.sessions[shard%len(db.sessions)] == s
			if holder := db.holders[shard]; wanted && (holder == nil || holder == s) {
				db.holders[shard], held = s, append(held, shard)
			} else if holder == s {
				delete(db.holders, shard)
			}
		}
	})
	return held, err
}

func (s *session) Positions(context.Context) (all []sink.Position, err error) {
	err = s.do(func(db *database) { all = slices.Collect(maps.Values(db.positions)) })
	return all, err
}

func (s *session) Occupancy(_ context.Context, classes []core.Class, visit func(core.Class, string, int, int)) error {
	return s.do(func(db *database) {
		for _, it := range db.live {
			if slices.Contains(classes, it.Class) {
				visit(it.Class, it.Cell, it.Bin, 1)
			}
		}
	})
}

func (s *session) DropOld(context.Context) error { return s.do(func(*database) {}) }

// Write takes a while to reply, so a fault can leave the sink unsure whether it has committed.
func (s *session) Write(ctx context.Context, b *sink.Batch) error {
	if err := s.do(func(db *database) { db.apply(b) }); err != nil {
		return err
	}
	pause(ctx, 50*time.Millisecond)
	return errors.Join(ctx.Err(), s.do(func(*database) {}))
}

func (db *database) apply(b *sink.Batch) {
	w := db.world
	for _, move := range b.Moves {
		w.expect(db.positions[move.Class].Seq == move.Was, "a sink wrote %+v over %+v", move, db.positions[move.Class])
		db.positions[move.Class] = move.Position
	}
	for _, gap := range b.Gaps {
		db.addGap(gap)
	}
	for _, e := range b.Events {
		class := core.ClassNumbered(e.Class)
		db.events[class] = append(db.events[class], e)
	}
	maps.DeleteFunc(db.live, func(key sink.Key, _ sink.Item) bool { return slices.Contains(b.Rebuilt, key.Class) })
	for i, items := range [][]sink.Item{b.Snapshot, b.Added, b.Changed, b.Removed} {
		for _, it := range items {
			_, isLive := db.live[it.Key]
			w.expect(isLive == (i >= 2), "a sink was wrong about whether %+v is live", it)
			if db.live[it.Key] = it; i == 3 {
				delete(db.live, it.Key)
			}
		}
	}
	written := map[usageKey]bool{}
	for _, u := range b.Usage {
		for minute := u.First; !minute.After(u.Last); minute = minute.Add(time.Minute) {
			key := usageKey{minute.Unix(), u.Cell, u.Class}
			w.expect(!written[key], "a batch has two rows for %+v", key)
			r := db.usage[key]
			written[key], db.usage[key] = true, usageRow{
				max(r.users, u.Users), max(r.channels, u.Channels),
				r.assignments + u.Assignments, r.blocks + u.Blocks, r.moves + u.Moves, r.expiries + u.Expiries,
				r.drops + u.Drops,
			}
		}
	}
}

func (db *database) addGap(gap sink.Gap) {
	w := db.world
	db.gaps = append(db.gaps, gap)
	if gap.Cause != sink.Rewind {
		w.expect(w.age() > w.plan.retention, "a sink has the gap %+v, though nothing is trimmed", gap)
		return
	}
	w.expect(slices.ContainsFunc(w.plan.faults, func(f fault) bool { return f.kind.losesData }),
		"a sink has the gap %+v, though nothing is lost", gap)
	db.events[gap.Class] = slices.DeleteFunc(db.events[gap.Class], func(e codec.Event) bool {
		if key := (usageKey{e.Time.Truncate(time.Minute).Unix(), e.Cell, gap.Class}); e.Seq >= gap.From {
			db.usage[key] = db.usage[key].count(e, -1)
		}
		return e.Seq >= gap.From
	})
}
