package client

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/cursor"
	"github.com/fragpack/fragpack/internal/broker/owner"
)

// ConsumerOptions says which events a [Consumer] yields.
//
// A consumer goes on from its place, if Durable or After gives it one. Otherwise it begins with the next
// new event, or where one of FromStart, Since and WithState says.
type ConsumerOptions struct {
	// Durable names a place that is kept on the bus. A consumer of that name
	// goes on from there. Only one may run at a time.
	Durable string
	// FromStart begins with the oldest stored event. A durable consumer also uses it
	// for the classes that it has never read.
	FromStart bool
	// Classes limits the events to some classes. Only the zero Set also takes
	// the rejections that have no class. The other classes are not downloaded, nor
	// by cell those that hold none of Cells, unless the server is older than 2.14.7.
	Classes classes.Set
	// Cells, if there are any, limits the events to up to 100 cells.
	Cells []string
	// WithState first yields each live item, as an event of kind [codec.Live]. The
	// events of each class then follow from exactly the Seq of its items.
	//
	// The consumer has no place until it has yielded them all. A durable one that stops before
	// then starts again, with a [*GapError] for each class and then the items.
	WithState bool
	// OnForeign, if set, hears of each message among the events that no worker wrote.
	// Such a message is passed over.
	OnForeign func(subject string, streamSeq uint64)

	// After is a place that the caller keeps, in place of Durable. A class that it
	// leaves out starts at its first event, or with a [*GapError].
	After []Position
	// Since begins with the first event whose Time is not before it.
	Since time.Time
	// Until, if set, ends the events with [io.EOF] at the first whose Time is not before it, or once none can come.
	Until time.Time
	// IDs, if there are any, limits the events to up to 100 ids.
	IDs []string
	// Unclassified adds to Classes the rejections that have no class.
	Unclassified bool
	// ManualCommit has a durable consumer store its place only when it is told to.
	ManualCommit bool
}

// Position is how far a consumer has got in one class. The fields are those of its last event there.
type Position struct {
	Class codec.Optional[int] // absent for the rejections that have no class
	Seq   uint64
	// Time may be left zero. With it, the consumer can tell whether the bus has lost that event, and used its Seq again.
	Time time.Time
}

func (o *ConsumerOptions) validate() error {
	starts := []bool{o.FromStart, !o.Since.IsZero(), o.WithState}
	switch {
	case len(slices.DeleteFunc(starts, func(chosen bool) bool { return !chosen })) > 1:
		return errors.New("a consumer begins from the start, since a time or with the state; choose one")
	case o.Durable != "" && len(o.After) > 0:
		return errors.New("a consumer's place is kept on the bus or by its caller; choose one")
	case len(o.Cells) > owner.MaxCells:
		return fmt.Errorf("a consumer may name %d cells, not %d", owner.MaxCells, len(o.Cells))
	case len(o.IDs) > owner.MaxCells:
		return fmt.Errorf("a consumer may name %d ids, not %d", owner.MaxCells, len(o.IDs))
	}
	return nil
}

func (o *ConsumerOptions) filter() *cursor.Filter {
	return &cursor.Filter{
		Classes: o.Classes, Invalid: o.Unclassified, Cells: slices.Clone(o.Cells), IDs: slices.Clone(o.IDs),
	}
}
