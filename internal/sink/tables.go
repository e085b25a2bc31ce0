package sink

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core"
)

// tables works out what events do to the database. It has no I/O.
//
// Invariant: the database and the batch together are as of each class's position. After a gap a class's live
// items are stale. Its events are stored all the same, since retention would overtake a sink that stopped to
// rebuild them, and they are replaced when the position reaches a state from the class's owner.
type tables struct {
	classes map[core.Class]*class
	batch   Batch
	changes []change
	changed map[Key]int // the place in changes
}

type class struct {
	Position
	stored Position
	usage  usage
	state  *state // that a stale class waits to reach
}

// state is a class's live items as of an event.
type state struct {
	seq      uint64
	storedBy time.Time // that event was; one from later has reused its seq
	items    []Item
}

// change is the net effect of a batch on one item.
type change struct {
	Item
	wasLive, isLive bool
}

func newTables(positions []Position) *tables {
	t := &tables{classes: map[core.Class]*class{}, changed: map[Key]int{}}
	for _, p := range positions {
		c := t.class(p.Class)
		c.Position, c.stored, c.usage.minute = p, p, minuteOf(p.Through)
	}
	return t
}

func (t *tables) class(number core.Class) *class {
	c := t.classes[number]
	if c == nil {
		c = &class{Position: Position{Class: number}, usage: newUsage(number, &t.batch.Usage)}
		t.classes[number] = c
	}
	return c
}

// addEvents takes the next events, which are all that the batch will have.
func (t *tables) addEvents(events []codec.Event) {
	t.batch.Events = events
	for i := range events {
		e := &events[i]
		c := t.class(core.ClassNumbered(e.Class))
		c.Seq, c.Time = e.Seq, e.Time
		if c.Class == core.Invalid {
			continue
		}
		c.usage.add(e, !c.Stale)
		if !c.Stale {
			t.noteChange(c.Class, e)
		} else if c.state != nil && c.state.seq == e.Seq {
			if e.Time.After(c.state.storedBy) {
				c.state = nil
			} else {
				t.rebuild(c, e.Time)
			}
		}
	}
	if len(events) > 0 {
		t.advance(events[len(events)-1].Time) // the log is one stream, so every class has come this far
	}
}

func (t *tables) noteChange(class core.Class, e *codec.Event) {
	if e.Kind != codec.Assigned && e.Kind != codec.Updated && e.Kind != codec.Released {
		return
	}
	key := Key{e.Cell, e.ID, class}
	place, known := t.changed[key]
	if !known {
		place, t.changed[key] = len(t.changes), len(t.changes)
		t.changes = append(t.changes, change{wasLive: e.Kind != codec.Assigned})
	}
	t.changes[place].Item, t.changes[place].isLive = Item{key, e.Bin, e.W, e.F}, e.Kind != codec.Released
}

// addGap has a class go on after seq, which was stored by some time.
func (t *tables) addGap(gap Gap, seq uint64, storedBy time.Time) {
	c := t.class(gap.Class)
	gap.Since = c.Through
	c.Seq, c.Time, c.Stale, c.state = seq, storedBy.Truncate(time.Millisecond), c.Class != core.Invalid, nil
	c.usage.forget()
	t.batch.Gaps = append(t.batch.Gaps, gap)
}

// offer gives a stale class a state that was read at some time. It is called only between two batches.
func (t *tables) offer(c *class, s *state, read time.Time) {
	if s.seq >= c.Seq {
		c.state = s
	}
	if s.seq == c.Seq {
		c.Through = later(c.Through, read)
		t.rebuild(c, c.Through)
	}
}

func (t *tables) rebuild(c *class, at time.Time) {
	s := c.state
	c.state = nil
	c.Stale = false
	c.usage.restore(s.items, at)
	t.batch.Rebuilt, t.batch.Snapshot = append(t.batch.Rebuilt, c.Class), append(t.batch.Snapshot, s.items...)
}

// advance notes that no class has an event from before some time that is yet to come.
func (t *tables) advance(through time.Time) {
	for _, c := range t.classes {
		c.Through = later(c.Through, through)
	}
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// take returns the batch, or nil if it would change nothing. The tables are of no use if it is not written.
func (t *tables) take() *Batch {
	b := &t.batch
	for _, number := range slices.Sorted(maps.Keys(t.classes)) {
		c := t.classes[number]
		c.usage.closeBatch(c.Through)
		// An idle class is written only when its second has changed, or many would cost more than the events do.
		if c.Seq != c.stored.Seq || c.Stale != c.stored.Stale || c.Through.Unix() != c.stored.Through.Unix() {
			b.Moves, c.stored = append(b.Moves, Move{c.Position, c.stored.Seq}), c.Position
		}
	}
	// In the order of their keys, the changes touch fewer pages of an index at a time.
	slices.SortFunc(t.changes, func(a, b change) int {
		if order := strings.Compare(a.Cell, b.Cell); order != 0 {
			return order
		}
		return strings.Compare(a.ID, b.ID)
	})
	for _, c := range t.changes {
		switch {
		case c.wasLive && c.isLive:
			b.Changed = append(b.Changed, c.Item)
		case c.wasLive:
			b.Removed = append(b.Removed, c.Item)
		case c.isLive:
			b.Added = append(b.Added, c.Item)
		}
	}
	taken := t.batch
	t.batch, t.changes = Batch{}, t.changes[:0]
	clear(t.changed)
	if len(taken.Moves)+len(taken.Gaps)+len(taken.Rebuilt) == 0 {
		return nil
	}
	return &taken
}
