// Package lookup asks the owner of a class about its bins, over NATS request
// and reply, and gives the owner its answers. Every answer is bounded, so none
// holds a class up.
package lookup

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/core"
)

// Limits on one answer.
const (
	MaxBins  = 200
	MaxItems = 5000 // over all of its bins
	MaxCells = 100
)

// Query asks for the bin that holds ID or, without an ID, for a run of bins.
type Query struct {
	Cell  string `json:"cell"`
	ID    string `json:"id,omitempty"`
	From  int    `json:"from,omitempty"`  // the least bin number
	Bins  int    `json:"bins,omitempty"`  // how many; 1 if absent
	Cells bool   `json:"cells,omitempty"` // also list the class's cells
}

// Answer is what the owner knows, as of its last commit.
type Answer struct {
	Class     core.Class `json:"class"`
	Cell      string     `json:"cell"`
	Bins      []Bin      `json:"bins"`
	More      bool       `json:"more,omitempty"` // the cell has bins after these
	Cells     []Cell     `json:"cells,omitempty"`
	MoreCells bool       `json:"more_cells,omitempty"`
	Error     string     `json:"error,omitempty"`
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
}

// Cell is a cell that has items in the class.
type Cell struct {
	Cell string `json:"cell"`
	Bins int    `json:"bins"`
}

// Ask puts a query to the owner of a class.
func Ask(ctx context.Context, b *bus.Bus, class core.Class, q Query) (Answer, error) {
	ctx, cancel := context.WithTimeout(ctx, bus.Timeout)
	defer cancel()
	var answer Answer
	var reply *nats.Msg
	request, err := json.Marshal(q)
	if err == nil {
		reply, err = b.Conn.RequestWithContext(ctx, b.OwnerSubject(class, bus.AskLookup), request)
	}
	if err == nil {
		err = json.Unmarshal(reply.Data, &answer)
	}
	switch {
	case errors.Is(err, nats.ErrNoResponders):
		return answer, fmt.Errorf("no worker serves class %s", class)
	case err != nil:
		return answer, fmt.Errorf("ask the owner of class %s: %w", class, err)
	case answer.Error != "":
		return answer, fmt.Errorf("the owner of class %s says: %s", class, answer.Error)
	}
	return answer, nil
}

// Reply answers an encoded query in at most maxBytes.
func Reply(class core.Class, packer *fit.Packer, request []byte, maxBytes int) []byte {
	var q Query
	unreadable := json.Unmarshal(request, &q)
	for items := MaxItems; ; items /= 2 {
		a := Answer{Class: class, Cell: q.Cell, Bins: []Bin{}}
		switch {
		case unreadable != nil:
			a = Answer{Class: class, Error: `a query is a JSON object like {"cell": "north", "id": "u7"}`}
		case items == 0:
			a = Answer{Class: class, Error: "the answer does not fit in a message"}
		default:
			a.fill(packer, q, items)
		}
		if reply, err := json.Marshal(a); err == nil && (len(reply) <= maxBytes || a.Error != "") {
			return reply
		}
	}
}

func (a *Answer) fill(packer *fit.Packer, q Query, items int) {
	for cell, bins := range packer.Cells() {
		if a.MoreCells = len(a.Cells) == min(MaxCells, items); !q.Cells || a.MoreCells {
			break
		}
		a.Cells = append(a.Cells, Cell{cell, bins})
	}
	if q.ID != "" {
		pl, live := packer.Lookup(q.Cell, q.ID)
		if !live {
			return
		}
		q.From, q.Bins = pl.Bin, 1
	}
	q.Bins = min(max(q.Bins, 1), MaxBins)
	for b := range packer.Bins(q.Cell, q.From) {
		if a.More = len(a.Bins) == q.Bins; a.More {
			break
		}
		bin := Bin{b.Number, b.Load, b.Limit, b.Items, []Item{}}
		for it := range packer.Items(q.Cell, b.Number) {
			if len(bin.Items) == items/q.Bins {
				break
			}
			bin.Items = append(bin.Items, Item{it.ID, it.W, it.F})
		}
		a.Bins = append(a.Bins, bin)
	}
}
