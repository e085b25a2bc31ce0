package sink

import (
	"context"
	"errors"
	"time"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core"
)

// ErrRefused marks a failure that only an operator can end, such as a wrong password.
var ErrRefused = errors.New("the database refuses the sink")

// Session is one connection to a sink's database. After any error it is closed, which frees its shards.
type Session interface {
	// Start creates the tables, unless they exist, and writes the first batch to them.
	Start(ctx context.Context, first func() (*Batch, error)) error
	// Share returns, in order, those of some shards that this session holds now. No other holds them meanwhile.
	Share(ctx context.Context, shards int) ([]int, error)
	Positions(ctx context.Context) ([]Position, error)
	// Occupancy visits each bin of some classes that has live items.
	Occupancy(ctx context.Context, classes []core.Class, visit func(class core.Class, cell string, bin, items int)) error
	// Write applies a batch in one transaction.
	Write(ctx context.Context, b *Batch) error
	// DropOld removes the events that are no longer to be kept.
	DropOld(ctx context.Context) error
	Close()
}

// Position is how far a class's tables have got.
type Position struct {
	Class   core.Class
	Seq     uint64
	Time    time.Time // by when that event was stored
	Through time.Time // the tables have every event that was stored before this
	Stale   bool      // the class's live items are wrong, since it has had a gap
}

// Cause is why a class has a gap.
type Cause string

// The causes.
const (
	Start     Cause = "start"     // the events are from before the sink began
	Retention Cause = "retention" // they were removed before the sink had read them
	Loss      Cause = "loss"      // the class has gone on after an accepted loss
	Rewind    Cause = "rewind"    // the bus has lost them, and uses their seqs again
)

// Gap is a run of seqs that the events table lacks, or that the class has forgotten.
type Gap struct {
	Class    core.Class
	From, To uint64
	Cause    Cause
	Since    time.Time // the tables had every event from before this
}

// Item is a live item.
type Item struct {
	Key
	Bin  int
	W, F float64
}

// Key identifies a live item.
type Key struct {
	Cell, ID string
	Class    core.Class
}

// Usage adds to the rows of a cell and a class in a run of minutes. No two of a batch overlap.
type Usage struct {
	Cell        string
	Class       core.Class
	First, Last time.Time
	// The peaks count only if they are known, which they are not while the class is stale.
	Known           bool
	Users, Channels int

	Assignments, Blocks, Moves, Expiries, Drops int
}

// Batch is one transaction. Its parts apply in this order.
type Batch struct {
	Gaps   []Gap // a Rewind also takes its events out of the table, and out of the usage's counts
	Events []codec.Event

	Rebuilt  []core.Class // whose live items are replaced by Snapshot
	Snapshot []Item

	Removed, Changed, Added []Item // no item is in two

	Usage []Usage
	Moves []Move
}

// Move is a class's new position. The batch fails unless the stored seq is Was.
type Move struct {
	Position
	Was uint64
}
