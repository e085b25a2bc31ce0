package packer

import (
	"errors"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/owner"
	"github.com/fragpack/fragpack/internal/core/engine"
)

// lenient reads queries as people type them.
var lenient = json.JoinOptions(json.MatchCaseInsensitiveNames(true),
	jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true))

func (p *packer) answer(q *nats.Msg) {
	switch q.Subject[strings.LastIndexByte(q.Subject, '.')+1:] {
	case bus.OwnerSnapshot:
		p.snapshots.Want()
	case bus.OwnerLookup:
		if bus.MayReplyTo(q.Reply) {
			p.lookup(q)
		}
	}
}

func (p *packer) lookup(msg *nats.Msg) {
	var q owner.Query
	if json.Unmarshal(msg.Data, &q, lenient) != nil {
		p.respond(msg, owner.Answer{Error: `a query is a JSON object like {"cell": "north", "id": "u7"}`})
		return
	}
	if q.State != nil {
		p.readers.Serve(q.State, func(a owner.Answer) { p.respond(msg, a) })
		return
	}
	if q.Bound != nil {
		p.respond(msg, owner.Answer{Bound: p.boundSome(*q.Bound)})
		return
	}
	if q.Find != nil {
		p.respond(msg, owner.Answer{Found: p.findSome(q.ID, *q.Find)})
		return
	}
	p.blocked.advance(time.Now())
	totals, ranked := p.cellTotals(q.Cell), p.rankCells(q)
	for items := owner.MaxItems; items > 0; items /= 2 {
		a := owner.Answer{Cell: q.Cell, Totals: &totals, Ranked: ranked, BlockedSince: p.blocked.since(p.started)}
		fillAnswer(&a, p.engine, q, items)
		if p.respond(msg, a) {
			return
		}
	}
	p.respond(msg, owner.Answer{Error: "the answer does not fit in a message"})
}

// respond returns false if the answer is too large. After any other failure the
// sender times out, and says so.
func (p *packer) respond(msg *nats.Msg, a owner.Answer) (fits bool) {
	a.Class = p.Class
	data, err := json.Marshal(a)
	return err == nil && !errors.Is(msg.Respond(data), nats.ErrMaxPayload)
}

func fillAnswer(a *owner.Answer, class *engine.Class, q owner.Query, items int) {
	packing, deadlines := class.Packing, class.Deadlines()
	for cell, bins := range packing.Cells() {
		a.MoreCells = len(a.Cells) == min(owner.MaxCells, items)
		if !q.Cells || a.MoreCells {
			break
		}
		a.Cells = append(a.Cells, owner.Cell{Cell: cell, Bins: bins})
	}
	if q.ID != "" {
		pl, live := packing.Lookup(q.Cell, q.ID)
		if !live {
			return
		}
		q.From, q.Bins = pl.Bin, 1
	}
	q.Bins = min(max(q.Bins, 1), owner.MaxBins)
	for b := range packing.Bins(q.Cell, q.From) {
		a.More = len(a.Bins) == q.Bins
		if a.More {
			break
		}
		bin := owner.Bin{Bin: b.Number, Load: b.Load, Limit: b.Limit, Count: b.Items, Items: []owner.Item{}}
		for it := range packing.Items(q.Cell, b.Number) {
			if len(bin.Items) == items/q.Bins {
				break
			}
			expiresMs := deadlines.Unix(packing.Deadline(q.Cell, it.ID))
			bin.Items = append(bin.Items, owner.Item{ID: it.ID, W: it.W, F: it.F, ExpiresMs: expiresMs})
		}
		a.Bins = append(a.Bins, bin)
	}
}
