package owner

import (
	"context"
	"errors"
	"fmt"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/core"
)

// StateQuery is for a page of a class's live items.
type StateQuery struct {
	Cells []string `json:"cells,omitempty"` // only these, up to MaxCells
	Page  string   `json:"page,omitempty"`  // the Next of the page before
}

// State is one page of a class's live items. All the pages of one reading show the
// same moment, which is after the owner got the query for the first.
type State struct {
	Seq   uint64         `json:"seq"`   // of the class's last event at that moment
	Items jsontext.Value `json:"items"` // an array of events of kind live
	Next  string         `json:"next,omitempty"`
}

// ErrNoState means that the owner is of a release that does not serve its state.
var ErrNoState = errors.New("its owner is of an earlier release, which cannot list its items; upgrade the workers")

// ReadState returns every page of a class's live items, and the seq that they are
// as of. If it fails, as it does when the owner changes, it must start again.
func ReadState(
	ctx context.Context, b *bus.Bus, class core.Class, cells []string,
) (seq uint64, pages [][]byte, err error) {
	for q := (StateQuery{Cells: cells}); ; {
		answer, err := Send(ctx, b, class, Query{State: &q})
		if err != nil {
			return 0, nil, err
		}
		if answer.State == nil {
			return 0, nil, fmt.Errorf("class %s: %w", class, ErrNoState)
		}
		pages, q.Page = append(pages, answer.State.Items), answer.State.Next
		if q.Page == "" {
			return answer.State.Seq, pages, nil
		}
	}
}
