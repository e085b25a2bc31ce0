// Package owner is the request protocol of a class's owner: the queries that
// it takes over NATS request and reply, its answers, and the side that sends them. Every
// answer has a size limit, so none delays the class for long.
package owner

import (
	"time"

	"github.com/fragpack/fragpack/internal/core"
)

// Limits on one answer.
const (
	MaxBins  = 200
	MaxItems = 5000 // over all of its bins
	MaxCells = 100
)

// Query is for the bin that holds ID or, without an ID, for a run of bins.
type Query struct {
	Cell  string `json:"cell"`
	ID    string `json:"id,omitempty"`
	From  int    `json:"from,omitzero"`  // the least bin number
	Bins  int    `json:"bins,omitzero"`  // how many; 1 if absent
	Cells bool   `json:"cells,omitzero"` // also list the class's cells

	Top bool     `json:"top,omitzero"` // also rank the class's busiest and most blocked cells
	Of  []string `json:"of,omitempty"` // also give the totals of these cells

	State *StateQuery `json:"state,omitzero"` // instead of all the above
	Bound *int        `json:"bound,omitzero"` // likewise: 0, or the Next of the answer before
	Find  *int        `json:"find,omitzero"`  // likewise, for the cells that hold ID
}

// Answer is what the owner knows, as of its last commit.
type Answer struct {
	Class     core.Class `json:"class"`
	Cell      string     `json:"cell"`
	Bins      []Bin      `json:"bins"`
	More      bool       `json:"more,omitzero"` // the cell has bins after these
	Cells     []Cell     `json:"cells,omitempty"`
	MoreCells bool       `json:"more_cells,omitzero"`
	Totals    *Totals    `json:"totals,omitempty"` // of Cell
	Ranked    []Totals   `json:"ranked,omitempty"` // for Top and Of
	State     *State     `json:"state,omitempty"`
	Bound     *Bound     `json:"bound,omitempty"` // absent if a cell is too large to work it out
	Found     *Found     `json:"found,omitempty"`
	Error     string     `json:"error,omitempty"`

	BlockedSince time.Time `json:"blocked_since,omitzero"` // when the totals' counts began
}

// Bound is the fewest bins that some of a class's cells could do with.
type Bound struct {
	Bins int `json:"bins"`
	Next int `json:"next,omitzero"` // 0 after the last cell
}

// Found is those among some of a class's cells that hold an id. There are at most MaxCells.
type Found struct {
	Cells []string `json:"cells"`
	Next  int      `json:"next,omitzero"` // 0 after the last cell
}

// Bin is a bin and its items, the most fragile first. Items may be fewer than Count.
type Bin struct {
	Bin   int     `json:"bin"`
	Load  float64 `json:"load"`
	Limit float64 `json:"limit"`
	Count int     `json:"count"`
	Items []Item  `json:"items"`
}

// Item is a live item.
type Item struct {
	ID string  `json:"id"`
	W  float64 `json:"w"`
	F  float64 `json:"f"`

	ExpiresMs int64 `json:"expires_ms,omitzero"`
}

// Cell is a cell that has items in the class.
type Cell struct {
	Cell string `json:"cell"`
	Bins int    `json:"bins"`
}
