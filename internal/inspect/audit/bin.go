package audit

import (
	"container/heap"
	"math"
)

const (
	// overload is the relative excess that the contract never allows.
	overload = 1e-12
	// allowance is the relative excess that it always allows.
	allowance = 1e-13
)

// item is a live item. Its events name it, so its own cell and id take no memory.
type item struct {
	w, f     float64
	deadline int64 // by the class's clock; 0 if it has none, or that is not known
	order    itemSeq
	bin      int32
	index    int32 // in its bin's heap
}

// bin is a heap of items by fragility, and their exact load.
type bin struct {
	items []*item
	load  sum
	past  *past // nil once every item is known
}

// past sums up all the steps of a bin so far.
type past struct{ mostLoad, leastRoom sum }

func bearable(f float64) float64 { return f * (1 + overload) }

func newBin(partial bool) *bin {
	if partial {
		return &bin{past: &past{leastRoom: sum{math.MaxFloat64}}}
	}
	return &bin{}
}

// assign adds an item, and reports whether the bin is still feasible.
func (b *bin) assign(it *item) bool {
	heap.Push(b, it)
	b.load.add(it.w)
	load, limit := b.load.value(), bearable(b.items[0].f)
	if p := b.past; p != nil {
		if load > p.mostLoad.value() {
			p.mostLoad.set(load)
		}
		p.lowerRoom(limit - load)
	}
	return load <= limit
}

// reveal adds an item that has been in the bin all along, and reports whether
// every step so far was feasible with it.
func (b *bin) reveal(it *item) bool {
	heap.Push(b, it)
	p := b.past
	b.load.add(it.w)
	p.mostLoad.add(it.w)
	p.leastRoom.add(-it.w)
	p.lowerRoom(bearable(it.f) - p.mostLoad.value())
	return p.leastRoom.value() >= 0
}

func (p *past) lowerRoom(room float64) {
	if room < p.leastRoom.value() {
		p.leastRoom.set(room)
	}
}

// offer is the load of a non-empty bin, and the weight that the contract says it has room for.
type offer struct{ load, room float64 }

func (b *bin) offer() offer {
	load := b.load.value()
	return offer{load, b.items[0].f*(1+allowance) - load}
}

// need returns the most load and the least room that an item can surely do with.
func need(w, f float64) offer { return offer{f*(1+allowance) - w, w} }

func (o offer) meets(need offer) bool { return o.load <= need.load && o.room >= need.room }

// surelyTakes reports whether the contract says that an item fits a non-empty bin.
func (b *bin) surelyTakes(w, f float64) bool { return b.Len() > 0 && b.offer().meets(need(w, f)) }

func (b *bin) release(it *item) {
	heap.Remove(b, int(it.index))
	b.load.add(-it.w)
}

func (b *bin) Len() int           { return len(b.items) }
func (b *bin) Less(i, j int) bool { return b.items[i].f < b.items[j].f }

func (b *bin) Swap(i, j int) {
	b.items[i], b.items[j] = b.items[j], b.items[i]
	b.items[i].index, b.items[j].index = int32(i), int32(j)
}

func (b *bin) Push(x any) {
	it, _ := x.(*item)
	it.index, b.items = int32(len(b.items)), append(b.items, it)
}

func (b *bin) Pop() any {
	last := b.items[len(b.items)-1]
	b.items[len(b.items)-1] = nil
	b.items = b.items[:len(b.items)-1]
	return last
}
