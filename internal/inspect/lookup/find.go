// Package lookup searches the classes for an item or a bin, for `packworker lookup`.
package lookup

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/owner"
	"github.com/fragpack/fragpack/internal/core"
)

// Found is the bins that answer a search: one for each class that has one.
type Found struct {
	Bins []FoundBin `json:"bins"`
	id   string
}

// FoundBin is a bin and its place.
type FoundBin struct {
	Cell  string     `json:"cell"`
	Class core.Class `json:"class"`
	owner.Bin
}

// Classes returns every class that has ever had an event.
func Classes(ctx context.Context, b *bus.Bus) (all []core.Class, err error) {
	events, err := b.Stream(ctx, bus.Assignments)
	if err != nil {
		return nil, err
	}
	info, err := events.Info(ctx, b.AllEvents())
	if err != nil {
		return nil, err
	}
	for subject := range info.State.Subjects {
		if class, ok := core.ClassOf(subject); ok && class != core.Invalid {
			all = append(all, class)
		}
	}
	slices.Sort(all)
	return all, nil
}

// Find asks each class for the bin that holds q.ID or, without an ID, for bin
// q.From. It returns what it found even if some classes did not answer, and
// an error if it found nothing.
func Find(ctx context.Context, b *bus.Bus, classes []core.Class, q owner.Query) (*Found, error) {
	answers, errs := make([]owner.Answer, len(classes)), make([]error, len(classes))
	var group errgroup.Group
	group.SetLimit(32)
	for i, class := range classes {
		group.Go(func() error {
			answers[i], errs[i] = owner.Ask(ctx, b, class, q)
			return nil
		})
	}
	err := errors.Join(append(errs, group.Wait())...)
	found := &Found{Bins: []FoundBin{}, id: q.ID}
	for _, a := range answers {
		if len(a.Bins) > 0 && (q.ID != "" || a.Bins[0].Bin == q.From) {
			found.Bins = append(found.Bins, FoundBin{q.Cell, a.Class, a.Bins[0]})
		}
	}
	switch {
	case err != nil || len(found.Bins) > 0:
		return found, err
	case q.ID != "":
		return found, fmt.Errorf("no live item has id %q in cell %q", q.ID, q.Cell)
	default:
		return found, fmt.Errorf("bin %d of cell %q is empty", q.From, q.Cell)
	}
}
