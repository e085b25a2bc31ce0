package owner

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/core"
)

// Places is the bins that answer a search.
type Places struct {
	Bins []Place `json:"bins"`
	More bool    `json:"more,omitzero"` // than are listed
}

// Place is a bin, and where it is.
type Place struct {
	Cell  string     `json:"cell"`
	Class core.Class `json:"class"`
	Bin
}

// Locate returns the bins that hold an id, in any cell of some classes. It returns
// what it has found even if some did not answer.
func Locate(ctx context.Context, b *bus.Bus, classes []core.Class, id string) (Places, error) {
	cells, findErr := bus.ForEach(classes, func(class core.Class) ([]string, error) { return Find(ctx, b, class, id) })
	var places []Place
	for i, class := range classes {
		for _, cell := range cells[i] {
			places = append(places, Place{Cell: cell, Class: class})
		}
	}
	slices.SortStableFunc(places, func(a, b Place) int { return strings.Compare(a.Cell, b.Cell) })
	found := Places{Bins: []Place{}, More: len(places) > MaxCells}
	answers, err := bus.ForEach(places[:min(len(places), MaxCells)], func(place Place) (Answer, error) {
		return Send(ctx, b, place.Class, Query{Cell: place.Cell, ID: id})
	})
	for _, a := range answers {
		for _, bin := range a.Bins { // none, if the item has just left
			found.Bins = append(found.Bins, Place{a.Cell, a.Class, bin})
		}
	}
	if errors.Is(findErr, ErrNoFind) && len(found.Bins) > 0 {
		findErr = nil // such workers have always answered for the items with no cell
	}
	return found, errors.Join(findErr, err)
}
