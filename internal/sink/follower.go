package sink

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
)

const (
	// BatchEvents is the most in one transaction.
	BatchEvents = 50_000
	// batchWait is how long the first event of a transaction waits for others.
	batchWait = 200 * time.Millisecond
)

// ErrOtherDeployment means that the tables are ahead of a log that is younger than they are.
var ErrOtherDeployment = errors.New("the namespace was created anew, and its seqs repeat those in the tables; " +
	"give the sink another --schema, or drop this one")

// follower writes the events of some classes to the database.
type follower struct {
	*Sink
	db     Session
	log    *store.Log
	takes  func(core.Class) bool
	tables *tables
	events *client.Consumer
	made   *Batch // and not yet written

	hasBacklog bool                     // so the live items can wait
	idleUntil  time.Time                // when to look again whether idle classes need their minutes
	retryState map[core.Class]time.Time // when to ask again for a state that did not come
}

// follow starts after the stored positions of some classes, or of all if none is named.
func (s *Sink) follow(ctx context.Context, db Session, log *store.Log, mine []core.Class) (*follower, error) {
	f := &follower{Sink: s, db: db, log: log, hasBacklog: true, retryState: map[core.Class]time.Time{}}
	f.takes = func(c core.Class) bool {
		_, found := slices.BinarySearch(mine, c)
		return found || mine == nil
	}
	if err := f.load(ctx); err != nil {
		return nil, err
	}
	if err := f.retract(ctx); err != nil {
		return nil, err
	}
	// A class that has no position starts at its first event.
	options := client.ConsumerOptions{After: []client.Position{{}}, Unclassified: f.takes(core.Invalid)}
	for _, c := range f.tables.classes {
		options.After = append(options.After, client.Position{Class: c.Class.Number(), Seq: c.Seq, Time: c.Time})
	}
	var names []string
	for _, class := range mine {
		if class != core.Invalid {
			names = append(names, class.String())
		}
	}
	var err error
	options.Classes, err = classes.ParseSet(strings.Join(names, ","))
	if err == nil {
		f.events, err = s.client.Consume(ctx, options)
	}
	return f, err
}

func (f *follower) load(ctx context.Context) error {
	positions, err := f.db.Positions(ctx)
	if err != nil {
		return err
	}
	f.tables = newTables(slices.DeleteFunc(positions, func(p Position) bool { return !f.takes(p.Class) }))
	var sound []core.Class
	for _, c := range f.tables.classes {
		if !c.Stale {
			sound = append(sound, c.Class)
		}
	}
	return f.db.Occupancy(ctx, sound, func(class core.Class, cell string, bin, items int) {
		f.tables.class(class).usage.cell(cell).occupy(bin, items)
	})
}

func (f *follower) seqs() map[core.Class]uint64 {
	seqs := map[core.Class]uint64{}
	for number, c := range f.tables.classes {
		seqs[number] = c.Seq
	}
	return seqs
}

// retract takes back the events that the bus has lost since they were written.
func (f *follower) retract(ctx context.Context) error {
	ends, err := f.log.Ends(ctx, f.takes)
	if err != nil {
		return err
	}
	times := map[core.Class]int64{}
	for number, c := range f.tables.classes {
		times[number] = max(c.Time.UnixMilli(), 0)
	}
	rewound, err := ends.Rewound(ctx, f.seqs(), times)
	if err != nil {
		return err
	}
	for _, number := range slices.Sorted(maps.Keys(rewound)) {
		c := f.tables.classes[number]
		if ends.Info.Created.Truncate(time.Millisecond).After(c.Time) {
			return fmt.Errorf("class %s: %w", number, ErrOtherDeployment)
		}
		f.noteGap(Gap{Class: number, From: rewound[number] + 1, To: c.Seq, Cause: Rewind}, rewound[number], c.Time)
	}
	return f.write(ctx, f.tables.take())
}

func (f *follower) noteGap(gap Gap, seq uint64, storedBy time.Time) {
	f.Log.Warn("a class has a gap; its live items will be read again",
		"class", gap.Class, "from", gap.From, "to", gap.To, "cause", gap.Cause)
	f.tables.addGap(gap, seq, storedBy)
}

// step makes the next batch, or waits in vain for a while. The batch before is written meanwhile.
func (f *follower) step(ctx context.Context, patience time.Duration) error {
	var writing errgroup.Group
	made := f.made
	writing.Go(func() error { return f.write(ctx, made) })
	err := f.makeBatch(ctx, patience)
	f.made = f.tables.take()
	return cmp.Or(writing.Wait(), err)
}

func (f *follower) makeBatch(ctx context.Context, patience time.Duration) error {
	if !f.hasBacklog {
		f.readStates(ctx)
		if len(f.tables.batch.Rebuilt) > 0 {
			return nil
		}
	}
	waiting, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for {
		events, err := f.events.NextBatch(waiting, BatchEvents, batchWait)
		f.hasBacklog = len(events) == BatchEvents
		switch gap, isGap := errors.AsType[*client.GapError](err); {
		case isGap:
			missed := Gap{Class: core.ClassNumbered(gap.Class), From: gap.From, To: gap.To, Cause: Retention}
			if gap.Lost {
				missed.Cause = Loss
			}
			f.noteGap(missed, gap.To, f.bus.Now())
		case err == nil:
			f.tables.addEvents(events)
			return nil
		case waiting.Err() != nil && errors.Is(err, waiting.Err()):
			f.passIdleTime(ctx)
			return nil
		default:
			return err
		}
	}
}

// passIdleTime lets each minute have its rows though no event comes. After an error it tries again next time.
func (f *follower) passIdleTime(ctx context.Context) {
	if f.bus.Now().Before(f.idleUntil) {
		return
	}
	if ends, err := f.log.Ends(ctx, f.takes); err == nil && ends.AreReached(f.seqs()) {
		f.tables.advance(ends.Info.TimeStamp.Truncate(time.Millisecond))
		f.idleUntil = ends.Info.TimeStamp.Truncate(time.Minute).Add(time.Minute)
	}
}

func (f *follower) write(ctx context.Context, b *Batch) error {
	if b == nil {
		return nil
	}
	began := time.Now()
	if err := f.db.Write(ctx, b); err != nil {
		return err
	}
	f.metrics.note(b, time.Since(began))
	return nil
}
