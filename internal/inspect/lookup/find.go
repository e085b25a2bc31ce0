// Package lookup searches the classes for an item or a bin, for `packworker lookup`.
package lookup

import (
	"context"
	"fmt"
	"slices"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/owner"
	"github.com/fragpack/fragpack/internal/core"
)

// Found is the bins that answer a search.
type Found struct {
	Bins []FoundBin `json:"bins"`
	More bool       `json:"more,omitzero"` // a class has more bins than were asked for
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

// Find asks each class for the bin that holds q.ID. Without an ID it asks for bin
// q.From or, if q.Bins is set, for that many from there on. It returns what it found
// even if some classes did not answer, and an error if it found nothing.
func Find(ctx context.Context, b *bus.Bus, classes []core.Class, q owner.Query) (*Found, error) {
	answers, err := owner.SendAll(ctx, b, classes, q)
	found := &Found{Bins: []FoundBin{}, id: q.ID}
	for _, a := range answers {
		for _, bin := range a.Bins {
			if q.ID != "" || q.Bins > 0 || bin.Bin == q.From {
				found.Bins = append(found.Bins, FoundBin{q.Cell, a.Class, bin})
			}
		}
		found.More = found.More || (q.Bins > 0 && a.More)
	}
	switch {
	case err != nil || len(found.Bins) > 0:
		return found, err
	case q.ID != "":
		return found, fmt.Errorf("no live item has id %q in cell %q", q.ID, q.Cell)
	case q.Bins > 0:
		return found, fmt.Errorf("cell %q has no live item", q.Cell)
	default:
		return found, fmt.Errorf("bin %d of cell %q is empty", q.From, q.Cell)
	}
}
