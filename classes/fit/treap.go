package fit

import "math"

// treap orders bins by a key, then by number, and finds the first one from a
// given key on whose value is small enough. Each call takes O(log n) expected.
type treap struct {
	nodes []node // bin number + 1; node 0 is the empty tree
	root  int32
}

type node struct {
	key, value  float64
	least       float64 // of the values in the subtree
	left, right int32
	present     bool
}

// first returns the first bin with a key of at least from and a value of at
// most bound, or none.
func (t *treap) first(from, bound float64) int32 { return t.search(t.root, from, bound) - 1 }

func (t *treap) search(at int32, from, bound float64) int32 {
	for at != 0 && t.nodes[at].least <= bound {
		n := &t.nodes[at]
		if n.key >= from {
			if found := t.search(n.left, from, bound); found != 0 {
				return found
			}
			if n.value <= bound {
				return at
			}
		}
		at = n.right
	}
	return 0
}

// walk offers take the bins that first would return one after another, until it
// has taken most of them.
func (t *treap) walk(from, bound float64, most int, take func(number int32) bool) {
	t.walkUnder(t.root, from, bound, most, take)
}

// walkUnder returns how many more bins are wanted.
func (t *treap) walkUnder(at int32, from, bound float64, wanted int, take func(int32) bool) int {
	for at != 0 && wanted > 0 && t.nodes[at].least <= bound {
		n := &t.nodes[at]
		if n.key >= from {
			wanted = t.walkUnder(n.left, from, bound, wanted, take)
			if wanted > 0 && n.value <= bound && take(at-1) {
				wanted--
			}
		}
		at = n.right
	}
	return wanted
}

func (t *treap) key(number int32) float64 { return t.nodes[number+1].key }

// set enters a bin with a new key and value, or takes it out.
func (t *treap) set(number int32, present bool, key, value float64) {
	at := number + 1
	for int(at) >= len(t.nodes) {
		t.nodes = append(t.nodes, node{least: math.Inf(1)})
	}
	n := &t.nodes[at]
	if n.present && present && n.key == key {
		n.value = value
		t.refresh(t.root, at)
		return
	}
	if n.present {
		t.root = t.remove(t.root, at)
	}
	*n = node{key: key, value: value, least: value, present: present}
	if present {
		t.root = t.insert(t.root, at)
	}
}

func (t *treap) before(a, b int32) bool {
	x, y := t.nodes[a].key, t.nodes[b].key
	return x < y || (x == y && a < b)
}

// toward returns the link of node at on the way to target.
func (t *treap) toward(at, target int32) *int32 {
	if t.before(target, at) {
		return &t.nodes[at].left
	}
	return &t.nodes[at].right
}

func (t *treap) summed(at int32) int32 {
	n := &t.nodes[at]
	n.least = min(n.value, t.nodes[n.left].least, t.nodes[n.right].least)
	return at
}

func (t *treap) refresh(at, target int32) {
	if at != target {
		t.refresh(*t.toward(at, target), target)
	}
	t.summed(at)
}

func (t *treap) insert(at, fresh int32) int32 {
	if at == 0 || priority(fresh) > priority(at) {
		t.nodes[fresh].left, t.nodes[fresh].right = t.split(at, fresh)
		return t.summed(fresh)
	}
	link := t.toward(at, fresh)
	*link = t.insert(*link, fresh)
	return t.summed(at)
}

func (t *treap) remove(at, target int32) int32 {
	if at == target {
		return t.join(t.nodes[at].left, t.nodes[at].right)
	}
	link := t.toward(at, target)
	*link = t.remove(*link, target)
	return t.summed(at)
}

func (t *treap) split(at, pivot int32) (left, right int32) {
	if at == 0 {
		return 0, 0
	}
	n := &t.nodes[at]
	if t.before(at, pivot) {
		n.right, right = t.split(n.right, pivot)
		return t.summed(at), right
	}
	left, n.left = t.split(n.left, pivot)
	return left, t.summed(at)
}

func (t *treap) join(left, right int32) int32 {
	switch {
	case left == 0 || right == 0:
		return left + right
	case priority(left) > priority(right):
		t.nodes[left].right = t.join(t.nodes[left].right, right)
		return t.summed(left)
	default:
		t.nodes[right].left = t.join(left, t.nodes[right].left)
		return t.summed(right)
	}
}

// priority scrambles a node's number, which stands in for a random draw.
func priority(at int32) uint32 {
	x := uint32(at) * 0x9e3779b1
	x = (x ^ x>>15) * 0x85ebca6b
	return (x ^ x>>13) * 0xc2b2ae35
}
