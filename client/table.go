package client

import (
	"slices"

	"github.com/fragpack/fragpack/codec"
)

// Item is a live item, and the bin that it is in.
type Item struct {
	Cell, ID   string
	Class, Bin int
	W, F       float64
	ExpiresMs  int64 // the first moment at which it can expire, in Unix milliseconds; 0 without a ttl
}

// Change is what has become of one item. Before is nil if it is new, and After
// is nil if it is gone.
type Change struct{ Before, After *Item }

// table holds live items by cell and id. An id has several only when classifying
// by fragility, where it may be live in more than one class.
type table struct {
	cells map[string]map[string][]Item
	count int
}

func newTable() *table { return &table{cells: map[string]map[string][]Item{}} }

// find returns the item with the same cell, id and class, or nil.
func (t *table) find(like *Item) *Item {
	for _, it := range t.cells[like.Cell][like.ID] {
		if it.Class == like.Class {
			return &it
		}
	}
	return nil
}

// apply takes in an event, and reports whether that changed anything.
func (t *table) apply(e *codec.Event) (Change, bool) {
	it := &Item{e.Cell, e.ID, e.Class.Value, e.Bin, e.W, e.F, e.ExpiresMs}
	change := Change{Before: t.find(it)}
	switch e.Kind {
	case codec.Live, codec.Assigned, codec.Duplicate, codec.Updated:
		change.After = it
	case codec.Released:
	case codec.Rejected:
		if !e.HasBin || change.Before == nil {
			return change, false
		}
		it.W, it.F = change.Before.W, change.Before.F // it is only renewed
		change.After = it
	default:
		return change, false
	}
	if change.isNone() {
		return change, false
	}
	ids := t.cells[it.Cell]
	if ids == nil {
		ids = map[string][]Item{}
		t.cells[it.Cell] = ids
	}
	items := slices.DeleteFunc(ids[it.ID], func(other Item) bool { return other.Class == it.Class })
	if change.After != nil {
		items = append(items, *it)
	}
	t.count += len(items) - len(ids[it.ID])
	ids[it.ID] = items
	if len(items) == 0 {
		delete(ids, it.ID)
	}
	if len(ids) == 0 {
		delete(t.cells, it.Cell)
	}
	return change, true
}

func (c Change) isNone() bool {
	return c.Before == c.After || (c.Before != nil && c.After != nil && *c.Before == *c.After)
}

func (t *table) all(yield func(*Item) bool) {
	for _, ids := range t.cells {
		for _, items := range ids {
			for _, it := range items {
				if !yield(&it) {
					return
				}
			}
		}
	}
}

// changesFrom reports what turns an older table into t: first what is gone, and then the rest.
func (t *table) changesFrom(old *table, report func(Change)) {
	for it := range old.all {
		if t.find(it) == nil {
			report(Change{Before: it})
		}
	}
	for it := range t.all {
		if change := (Change{old.find(it), it}); !change.isNone() {
			report(change)
		}
	}
}
