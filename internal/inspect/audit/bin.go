package audit

import (
	"container/heap"
	"math/big"
)

const (
	// exactBits adds any float64s without rounding.
	exactBits = 2200
	// overload is the relative excess that the contract never allows.
	overload = 1e-12
	// allowance is the relative excess that it always allows.
	allowance = 1e-13
)

type item struct {
	placed
	deadline int64 // by the class's clock; 0 if it has none, or that is not known
	index    int   // in its bin's heap
}

// bin is a heap of items by fragility, and their exact load.
type bin struct {
	items []*item
	load  *big.Float
	past  *past // nil once every item is known
}

// past sums up all the steps of a bin so far.
type past struct{ mostLoad, leastRoom *big.Float }

func zero() *big.Float { return new(big.Float).SetPrec(exactBits) }

func bearable(f float64) *big.Float { return big.NewFloat(f * (1 + overload)) }

func newBin(partial bool) *bin {
	b := &bin{load: zero()}
	if partial {
		b.past = &past{zero(), zero().SetInf(false)}
	}
	return b
}

// assign adds an item, and reports whether the bin is still feasible.
func (b *bin) assign(it *item) bool {
	heap.Push(b, it)
	b.load.Add(b.load, big.NewFloat(it.w))
	limit := bearable(b.items[0].f)
	if b.past != nil {
		if b.load.Cmp(b.past.mostLoad) > 0 {
			b.past.mostLoad.Set(b.load)
		}
		b.past.lowerRoom(limit, b.load)
	}
	return b.load.Cmp(limit) <= 0
}

// reveal adds an item that has been in the bin all along, and reports whether
// every step so far was feasible with it.
func (b *bin) reveal(it *item) bool {
	heap.Push(b, it)
	w, p := big.NewFloat(it.w), b.past
	b.load.Add(b.load, w)
	p.mostLoad.Add(p.mostLoad, w)
	p.leastRoom.Sub(p.leastRoom, w)
	p.lowerRoom(bearable(it.f), p.mostLoad)
	return p.leastRoom.Sign() >= 0
}

func (p *past) lowerRoom(limit, load *big.Float) {
	if room := zero().Sub(limit, load); room.Cmp(p.leastRoom) < 0 {
		p.leastRoom = room
	}
}

// surelyTakes reports whether the contract says that an item fits a non-empty bin.
func (b *bin) surelyTakes(w, f float64) bool {
	if b.Len() == 0 {
		return false
	}
	load, _ := b.load.Float64()
	return load+w <= min(b.items[0].f, f)*(1+allowance)
}

func (b *bin) release(it *item) {
	heap.Remove(b, it.index)
	b.load.Sub(b.load, big.NewFloat(it.w))
}

func (b *bin) Len() int           { return len(b.items) }
func (b *bin) Less(i, j int) bool { return b.items[i].f < b.items[j].f }

func (b *bin) Swap(i, j int) {
	b.items[i], b.items[j] = b.items[j], b.items[i]
	b.items[i].index, b.items[j].index = i, j
}

func (b *bin) Push(x any) {
	it, _ := x.(*item)
	it.index, b.items = len(b.items), append(b.items, it)
}

func (b *bin) Pop() any {
	last := b.items[len(b.items)-1]
	b.items = b.items[:len(b.items)-1]
	return last
}
