package audit

import (
	"math"
	"math/rand/v2"

	"github.com/fragpack/fragpack/codec"
)

// fewBins is the most that are looked through one by one.
const fewBins = 32

type cell struct {
	bins map[int32]*bin
	used int // non-empty ones
	// A large cell has these once an event needs them: one of all its bins, and one of those that a budget leaves open.
	indexes [2]*index
}

func (c *cell) isEmpty(number int) bool {
	return c == nil || c.bins[int32(number)] == nil || c.bins[int32(number)].Len() == 0
}

// keeps reports whether an event's item, which was taken out of a bin, could have gone back.
func (c *cell) keeps(number int, e *codec.Event) bool {
	return c.isEmpty(number) || c.bins[int32(number)].surelyTakes(e.W, e.F)
}

// changed is called after each change of a bin.
func (c *cell) changed(number int32, b *bin) {
	for _, x := range c.indexes {
		if x != nil {
			x.update(number, b)
		}
	}
}

// search looks among the non-empty bins with a number below end. It counts them, and finds one that meets a need, or
// -1.
func (c *cell) search(end int, need offer) (used int, found int32) {
	found = -1
	if c == nil {
		return 0, found
	}
	if len(c.bins) <= fewBins {
		for number, b := range c.bins {
			if int(number) < end && b.Len() > 0 {
				used++
				if b.offer().meets(need) {
					found = max(found, number)
				}
			}
		}
		return used, found
	}
	x := &c.indexes[0]
	if end != math.MaxInt {
		x = &c.indexes[1]
	}
	if *x == nil || (*x).end != end {
		*x = &index{end: end, nodes: map[int32]*node{}}
		for number, b := range c.bins {
			(*x).update(number, b)
		}
	}
	return len((*x).nodes), (*x).root.find(need)
}

// index is a treap of the non-empty bins with a number below end, in the order of their loads.
type index struct {
	end   int
	root  *node
	nodes map[int32]*node
}

type node struct {
	offer
	mostRoom    float64 // in its subtree
	left, right *node
	number      int32
	priority    uint32
}

func (x *index) update(number int32, b *bin) {
	n := x.nodes[number]
	if n != nil {
		x.root = x.root.without(n)
	}
	if int(number) >= x.end || b.Len() == 0 {
		delete(x.nodes, number)
		return
	}
	if n == nil {
		n = &node{number: number, priority: rand.Uint32()}
		x.nodes[number] = n
	}
	n.offer, n.left, n.right = b.offer(), nil, nil
	before, after := x.root.split(n)
	x.root = join(join(before, n.summed()), after)
}

func (n *node) isBefore(other *node) bool {
	return n.load < other.load || (n.load == other.load && n.number < other.number)
}

func (n *node) summed() *node {
	n.mostRoom = n.room
	for _, child := range [...]*node{n.left, n.right} {
		if child != nil && child.mostRoom > n.mostRoom {
			n.mostRoom = child.mostRoom
		}
	}
	return n
}

func (n *node) without(gone *node) *node {
	switch {
	case n == gone:
		return join(n.left, n.right)
	case n.isBefore(gone):
		n.right = n.right.without(gone)
	default:
		n.left = n.left.without(gone)
	}
	return n.summed()
}

func (n *node) split(at *node) (before, after *node) {
	switch {
	case n == nil:
		return nil, nil
	case n.isBefore(at):
		n.right, after = n.right.split(at)
		return n.summed(), after
	default:
		before, n.left = n.left.split(at)
		return before, n.summed()
	}
}

func join(before, after *node) *node {
	switch {
	case before == nil:
		return after
	case after == nil:
		return before
	case before.priority > after.priority:
		before.right = join(before.right, after)
		return before.summed()
	default:
		after.left = join(before, after.left)
		return after.summed()
	}
}

// find takes the lightest bin that has the room. If that one is too heavy, so are all the others.
func (n *node) find(need offer) int32 {
	for n != nil && n.mostRoom >= need.room {
		switch {
		case n.left != nil && n.left.mostRoom >= need.room:
			n = n.left
		case n.room < need.room:
			n = n.right
		case n.meets(need):
			return n.number
		default:
			return -1
		}
	}
	return -1
}
