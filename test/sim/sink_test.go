package sim

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/sink"
	"github.com/fragpack/fragpack/internal/testkit"
)

func sinkName(i int) string { return fmt.Sprint("sink", i) }

// sinkHost keeps a real sink running, unless a fault holds it back.
type sinkHost struct {
	mu   sync.Mutex
	held int
	kill context.CancelFunc
}

func (w *world) startSinks() {
	w.database, w.sinks = newDatabase(w), map[string]*sinkHost{}
	var life context.Context
	life, w.stopSinks = context.WithCancel(context.Background())
	for i := range w.plan.sinks {
		h, name := &sinkHost{kill: func() {}}, sinkName(i)
		w.sinks[name] = h
		w.connect(name)
		b := testkit.Must(bus.New(w.conns[len(w.conns)-1], config.DefaultNamespace, ""))
		log := slog.New(slog.NewTextHandler(w.logs, nil)).With("node", name)
		w.sinking.Go(func() {
			for pause(life, 100*time.Millisecond) {
				ctx, kill := context.WithCancel(life)
				h.mu.Lock()
				held := h.held > 0
				h.kill = kill
				h.mu.Unlock()
				if !held {
					err := testkit.Must(sink.New(b, sink.Options{Connect: w.database.connect, Name: "sim", Log: log})).Run(ctx)
					w.expect(err == nil, "%s has ended: %v", name, err)
				}
				kill()
			}
		})
	}
}

func (h *sinkHost) crash() (fix func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.held++
	h.kill()
	return func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.held--
	}
}

func (w *world) judgeSinks(isBusy bool) {
	if w.plan.sinks > 0 {
		w.eventually("the sinks' tables are wrong", func() error { return w.database.differs(&w.record, isBusy) })
	}
}

// differs returns the first way in which the tables are not what the log must lead to.
func (db *database) differs(r *record, isBusy bool) error {
	db.mu.Lock()
	defer db.mu.Unlock()
	log, lost := r.events()
	live, mayLack := map[sink.Key]sink.Item{}, map[core.Class]bool{}
	for _, gap := range db.gaps {
		mayLack[gap.Class] = true
	}
	for class, events := range log {
		p, stored := db.positions[class], db.events[class]
		// While the traffic goes on, a sink may be a batch behind.
		if p.Stale || p.Seq > uint64(len(events)) || (p.Seq < uint64(len(events)) && !isBusy) {
			return fmt.Errorf("it is at %+v, and the log at event %d", p, len(events))
		}
		for _, e := range events[:p.Seq] {
			if len(stored) > 0 && stored[0].Seq == e.Seq {
				told := stored[0]
				told.Time = time.Time{}
				if e != told && (!lost[told] || !db.wasOvertakenAfter(class, e.Seq)) {
					return fmt.Errorf("it has %s, which is not in the log", stored[0].AppendJSON(nil))
				}
				stored = stored[1:]
			} else if !db.hasGap(class, e.Seq) {
				return fmt.Errorf("it lacks %s, and has no gap there", e.AppendJSON(nil))
			}
			follow(live, class, e)
		}
		if len(stored) > 0 {
			return fmt.Errorf("it has %s once too often", stored[0].AppendJSON(nil))
		}
		if err := db.usageDiffers(class, !mayLack[class]); err != nil {
			return err
		}
	}
	return testkit.Want(maps.Equal(live, db.live), "the live items %v, not %v", live, db.live)
}

func (db *database) hasGap(class core.Class, seq uint64) bool {
	return slices.ContainsFunc(db.gaps, func(g sink.Gap) bool {
		return g.Class == class && g.From <= seq && seq <= g.To && g.Cause != sink.Rewind
	})
}

// wasOvertakenAfter reports whether retention has passed the sink at a later event. The
// log then no longer shows whether a power cut has replaced the events just before that.
func (db *database) wasOvertakenAfter(class core.Class, seq uint64) bool {
	return slices.ContainsFunc(db.gaps, func(g sink.Gap) bool {
		return g.Class == class && g.From > seq && g.Cause == sink.Retention
	})
}

func follow(live map[sink.Key]sink.Item, class core.Class, e codec.Event) {
	if key := (sink.Key{Cell: e.Cell, ID: e.ID, Class: class}); e.Kind == codec.Released {
		delete(live, key)
	} else if e.Kind != codec.Rejected {
		live[key] = sink.Item{Key: key, Bin: e.Bin, W: e.W, F: e.F}
	}
}

// usageDiffers counts a class's usage afresh, in the plainest way. The peaks follow only from a whole history.
func (db *database) usageDiffers(class core.Class, isWhole bool) error {
	if class == core.Invalid {
		return nil
	}
	want, live, events := map[usageKey]usageRow{}, map[sink.Key]sink.Item{}, db.events[class]
	notePeaks := func(minute time.Time) {
		users, bins := map[string]int{}, map[string]map[int]bool{}
		for _, it := range live {
			users[it.Cell]++
			if bins[it.Cell] == nil {
				bins[it.Cell] = map[int]bool{}
			}
			bins[it.Cell][it.Bin] = true
		}
		for cell := range users {
			key := usageKey{minute.Unix(), cell, class}
			row := want[key]
			row.users, row.channels = max(row.users, users[cell]), max(row.channels, len(bins[cell]))
			want[key] = row
		}
	}
	for minute := db.world.began.Truncate(time.Minute); !minute.After(db.positions[class].Through); {
		notePeaks(minute)
		for next := minute.Add(time.Minute); len(events) > 0 && events[0].Time.Before(next); events = events[1:] {
			key := usageKey{minute.Unix(), events[0].Cell, class}
			want[key] = want[key].count(events[0], 1)
			follow(live, class, events[0])
			notePeaks(minute)
		}
		minute = minute.Add(time.Minute)
	}
	for _, rows := range []map[usageKey]usageRow{want, db.usage} {
		for key := range rows {
			got, wanted := db.usage[key], want[key]
			if !isWhole {
				wanted.users, wanted.channels = got.users, got.channels
			}
			if key.class == class && got != wanted {
				return fmt.Errorf("its usage at %+v is %+v, not %+v", key, got, wanted)
			}
		}
	}
	return nil
}

func TestASinkFillsInTheMinutesInWhichNothingHappens(t *testing.T) {
	for _, retention := range []time.Duration{time.Hour, 3 * time.Second} {
		p := quiet()
		p.sinks, p.retention = 1, retention
		simulate(t, p, func(w *world) {
			station, start := w.station(0), w.sinks[sinkName(0)].crash()
			w.call(station, user(1), patience)
			time.Sleep(20 * time.Second) // in which a short retention makes a gap
			start()
			time.Sleep(2 * time.Minute)
			start = w.sinks[sinkName(0)].crash()
			time.Sleep(2 * time.Minute)
			start()
			time.Sleep(5 * time.Second)
			w.database.mu.Lock()
			defer w.database.mu.Unlock()
			rows := slices.Collect(maps.Values(w.database.usage))
			w.expect(len(rows) == 5 && !slices.ContainsFunc(rows, func(r usageRow) bool { return r.channels != 1 }),
				"one user for five minutes gives %+v", rows)
		})
	}
}
