package worker

import (
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/internal/broker/owner"
)

// lenient reads queries as people type them.
var lenient = json.JoinOptions(json.MatchCaseInsensitiveNames(true), jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true))

// lookupReply answers an encoded query in one message.
func (p *packer) lookupReply(request []byte) []byte {
	class, maxBytes := p.class, int(p.store.Conn.MaxPayload())
	p.blocked.advance(time.Now())
	var q owner.Query
	unreadable := json.Unmarshal(request, &q, lenient)
	for items := owner.MaxItems; ; items /= 2 {
		a := owner.Answer{Class: class, Cell: q.Cell, Bins: []owner.Bin{}}
		switch {
		case unreadable != nil:
			a = owner.Answer{Class: class, Error: `a query is a JSON object like {"cell": "north", "id": "u7"}`}
		case items == 0:
			a = owner.Answer{Class: class, Error: "the answer does not fit in a message"}
		default:
			a.Totals, a.Ranked = new(p.cellTotals(q.Cell)), p.rankCells(q)
			fillAnswer(&a, p.state.Packer, q, items)
		}
		if reply, err := json.Marshal(a); err == nil && (len(reply) <= maxBytes || a.Error != "") {
			return reply
		}
	}
}

func fillAnswer(a *owner.Answer, packer *fit.Packer, q owner.Query, items int) {
	for cell, bins := range packer.Cells() {
		a.MoreCells = len(a.Cells) == min(owner.MaxCells, items)
		if !q.Cells || a.MoreCells {
			break
		}
		a.Cells = append(a.Cells, owner.Cell{Cell: cell, Bins: bins})
	}
	if q.ID != "" {
		pl, live := packer.Lookup(q.Cell, q.ID)
		if !live {
			return
		}
		q.From, q.Bins = pl.Bin, 1
	}
	q.Bins = min(max(q.Bins, 1), owner.MaxBins)
	for b := range packer.Bins(q.Cell, q.From) {
		a.More = len(a.Bins) == q.Bins
		if a.More {
			break
		}
		bin := owner.Bin{Bin: b.Number, Load: b.Load, Limit: b.Limit, Count: b.Items, Items: []owner.Item{}}
		for it := range packer.Items(q.Cell, b.Number) {
			if len(bin.Items) == items/q.Bins {
				break
			}
			bin.Items = append(bin.Items, owner.Item{ID: it.ID, W: it.W, F: it.F, ExpiresMs: packer.Deadline(q.Cell, it.ID)})
		}
		a.Bins = append(a.Bins, bin)
	}
}
