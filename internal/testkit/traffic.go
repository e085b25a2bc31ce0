package testkit

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
)

// Traffic makes seeded payloads of arrivals, repeats, releases and faulty requests.
// By cell it has many cells, and also updates and budgets of their own. For mobile
// rules it has reports, and numbers of which some are out of order.
type Traffic struct {
	random         *rand.Rand
	live           []codec.Request
	count          int
	byCell, mobile bool
	made           uint64
}

// NewTraffic returns the traffic of a seed.
func NewTraffic(seed uint64, rules config.Rules) *Traffic {
	random := rand.New(rand.NewPCG(seed, 0))
	return &Traffic{random: random, byCell: rules.ClassifyBy == config.ByCell, mobile: rules.Mobile}
}

// Payload returns the next payload, of up to the given number of requests.
func (g *Traffic) Payload(most int) []byte {
	if g.random.IntN(40) == 0 {
		return []byte("\xdd\xff\xff\xff\xff")
	}
	payload := codec.NewEncoder([]codec.Format{codec.MessagePack, codec.JSON}[g.random.IntN(2)])
	for range 1 + g.random.IntN(most) {
		payload.AddRequest(new(g.Request()))
	}
	return bytes.Clone(payload.Bytes())
}

// Request returns the next request.
func (g *Traffic) Request() codec.Request {
	r := g.plainRequest()
	if !g.mobile {
		return r
	}
	g.made++
	switch draw := g.random.IntN(20); {
	case draw < 3: // so that it equals the item's last, or is below it
		r.ItemSeq = 1 + g.made/100*uint64(draw%2)
	case draw < 18:
		r.ItemSeq = 1 + g.made/100
	}
	if draw := g.random.IntN(10); r.Op != codec.Release && draw < 7 {
		r.Op = codec.Report
		if draw == 0 {
			r.W, r.F = 0, 0
		}
	}
	if r.Op == codec.Release && g.random.IntN(4) == 0 { // it returns, or a late request about it comes
		g.live = append(g.live, codec.Request{ID: r.ID, Cell: r.Cell, W: r.W, F: r.F})
	}
	return r
}

func (g *Traffic) plainRequest() codec.Request {
	draw := g.random.IntN(100)
	if draw >= 60 && len(g.live) > 0 {
		const recent = 1000 // older ones may have expired
		i := len(g.live) - 1 - g.random.IntN(min(len(g.live), recent))
		r := g.live[i]
		switch {
		case draw < 63: // a plain repeat
		case draw < 65:
			r.W /= 2
		case draw < 67:
			r.W = 2 * r.F
		case draw < 69:
			r.Op, r.ID = codec.Release, "nobody"
		case draw < 84 && g.byCell:
			r.W, r.F = g.size()
			g.live[i] = r
			r.Op = codec.Update
		default:
			r.Op, g.live = codec.Release, slices.Delete(g.live, i, i+1)
		}
		return r
	}
	g.count++
	r := codec.Request{ID: fmt.Sprint("item-", g.count), Cell: []string{"", "north"}[draw%2]}
	r.W, r.F = g.size()
	if g.byCell {
		// The first cells are busy enough to block, and the last are not.
		r.Cell = fmt.Sprint("cell-", g.random.IntN(1+g.random.IntN(40)))
		if draw%10 == 0 {
			r.MaxBins = codec.Some(g.random.IntN(8))
		}
	}
	g.live = append(g.live, r)
	return r
}

func (g *Traffic) size() (w, f float64) {
	f = 1 + 15*g.random.Float64()
	return f * (0.02 + 0.4*g.random.Float64()), f
}
