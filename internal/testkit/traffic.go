package testkit

import (
	"bytes"
	"fmt"
	"math/rand/v2"

	"github.com/fragpack/fragpack/codec"
)

// Traffic makes seeded payloads of arrivals, repeats, releases and faulty requests.
type Traffic struct {
	random *rand.Rand
	live   []codec.Request
	count  int
}

// NewTraffic returns the traffic of a seed.
func NewTraffic(seed uint64) *Traffic { return &Traffic{random: rand.New(rand.NewPCG(seed, 0))} }

// Payload returns the next payload, of up to the given number of requests.
func (g *Traffic) Payload(most int) []byte {
	if g.random.IntN(40) == 0 {
		return []byte("\xdd\xff\xff\xff\xff")
	}
	payload := codec.NewEncoder([]codec.Format{codec.MessagePack, codec.JSON}[g.random.IntN(2)])
	for range 1 + g.random.IntN(most) {
		payload.AddRequest(new(g.request()))
	}
	return bytes.Clone(payload.Bytes())
}

func (g *Traffic) request() codec.Request {
	draw := g.random.IntN(100)
	if draw >= 60 && len(g.live) > 0 {
		i := g.random.IntN(len(g.live))
		r := g.live[i]
		switch {
		case draw < 63: // a plain repeat
		case draw < 65:
			r.W /= 2
		case draw < 67:
			r.W = 2 * r.F
		case draw < 69:
			r.Op, r.ID = codec.Release, "nobody"
		default:
			r.Op, g.live[i], g.live = codec.Release, g.live[len(g.live)-1], g.live[:len(g.live)-1]
		}
		return r
	}
	g.count++
	f := 1 + 15*g.random.Float64()
	r := codec.Request{ID: fmt.Sprint("item-", g.count), Cell: []string{"", "north"}[draw%2], W: f * (0.02 + 0.4*g.random.Float64()), F: f}
	g.live = append(g.live, r)
	return r
}
