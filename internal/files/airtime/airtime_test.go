package airtime_test

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/files/airtime"
)

// The model looks at every user at every moment. Whole numbers keep its sums exact.
func TestTheTimesEqualALookAtEveryMoment(t *testing.T) {
	const noBin = -1
	type user struct {
		w, f    float64
		bin     int
		pending airtime.Times // since its latest reading
	}
	random, users := rand.New(rand.NewPCG(1, 2)), map[string]*user{}
	var cell airtime.Cell
	var want airtime.Times
	for at := range int64(20_000) {
		id, draw := fmt.Sprint(random.IntN(8)), random.IntN(20)
		u := users[id]
		if u == nil {
			u = &user{bin: noBin}
		}
		if draw != 0 {
			want = want.Plus(u.pending)
		}
		users[id] = &user{w: float64(1 + random.IntN(4)), f: float64(random.IntN(16)), bin: u.bin}
		switch u = users[id]; {
		case draw < 2:
			cell.Leave(id, at, draw == 0)
			delete(users, id)
		case draw < 3:
			cell.Read(id, at, u.w, u.f, &codec.Event{Kind: codec.Rejected}, &codec.Event{})
			u.bin = noBin
		case draw < 10:
			cell.Read(id, at, u.w, u.f, nil, nil)
		default:
			u.bin = draw % 3
			cell.Read(id, at, u.w, u.f, &codec.Event{Kind: codec.Updated, Bin: u.bin}, nil)
		}
		loads := map[int]float64{}
		for _, u := range users {
			loads[u.bin] += u.w
		}
		for _, u := range users {
			u.pending.All++
			if u.bin == noBin {
				u.pending.NoChannel++
			} else if loads[u.bin] > u.f {
				u.pending.UnderSNR++
			}
		}
	}
	if cell.Times != want || min(want.UnderSNR, want.NoChannel) == 0 {
		t.Errorf("got %+v, want %+v", cell.Times, want)
	}
}
