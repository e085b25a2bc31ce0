package owner

import (
	"cmp"
	"slices"
	"strings"
	"time"
)

const (
	// TopCells is the length of a ranking.
	TopCells = 10
	// BlockedWindow is how often a count of blocked requests is turned over. A
	// count covers from one to two windows.
	BlockedWindow = 5 * time.Minute
)

// Totals sums up a cell.
type Totals struct {
	Cell    string `json:"cell"`
	Items   int    `json:"live_items"`
	Bins    int    `json:"bins"`
	MaxBins int    `json:"max_bins,omitzero"` // the budget of its latest request
	Blocked int    `json:"blocked"`           // requests, lately
	Closed  int    `json:"closed,omitzero"`   // those of the bins that are numbered at or above the budget
}

// Ranking keeps the first TopCells of the cells that it is offered.
type Ranking struct {
	Cells []Totals
	score func(Totals) (first, second int)
}

// Busiest returns an empty ranking by bins, and then by items.
func Busiest() *Ranking { return &Ranking{score: func(t Totals) (int, int) { return t.Bins, t.Items }} }

// MostBlocked returns an empty ranking by blocked requests.
func MostBlocked() *Ranking {
	return &Ranking{score: func(t Totals) (int, int) { return t.Blocked, t.Items }}
}

// Offer enters a cell, unless it scores nothing, ranks too low or is there already.
func (r *Ranking) Offer(t Totals) {
	place, present := slices.BinarySearchFunc(r.Cells, t, func(a, b Totals) int {
		a1, a2 := r.score(a)
		b1, b2 := r.score(b)
		return cmp.Or(b1-a1, b2-a2, strings.Compare(a.Cell, b.Cell))
	})
	if score, _ := r.score(t); score > 0 && place < TopCells && !present {
		r.Cells = slices.Insert(r.Cells[:min(len(r.Cells), TopCells-1)], place, t)
	}
}

// Last returns the lowest cell of a ranking that is full.
func (r *Ranking) Last() (last Totals, full bool) {
	if len(r.Cells) < TopCells {
		return Totals{}, false
	}
	return r.Cells[TopCells-1], true
}
