package fit

// The items of a bin form a pairing heap by fragility, so a release finds the
// bin's new limit in O(log n) amortized, however many items share the bin. An
// item's prev is its left sibling or, for a first child, its parent.

// meld joins two heaps and returns the root.
func (s *items) meld(a, b int32) int32 {
	if a == none {
		return b
	}
	if b == none {
		return a
	}
	root, under := s.at(a), s.at(b)
	if under.f < root.f {
		a, b, root, under = b, a, under, root
	}
	under.prev, under.next = a, root.child
	if root.child != none {
		s.at(root.child).prev = b
	}
	root.child = b
	return a
}

// unlink takes an item out of the heap with the given root, and returns the new root.
func (s *items) unlink(root, slot int32) int32 {
	it := s.at(slot)
	orphans := s.meldSiblings(it.child)
	if slot == root {
		return orphans
	}
	if before := s.at(it.prev); before.child == slot {
		before.child = it.next
	} else {
		before.next = it.next
	}
	if it.next != none {
		s.at(it.next).prev = it.prev
	}
	return s.meld(root, orphans)
}

// meldSiblings melds a list of siblings in pairs, then the pairs from last to first.
func (s *items) meldSiblings(first int32) int32 {
	pairs := int32(none)
	for first != none {
		a, b := first, s.at(first).next
		first = none
		if b != none {
			first = s.at(b).next
		}
		pair := s.meld(a, b)
		s.at(pair).next, pairs = pairs, pair
	}
	root := int32(none)
	for pairs != none {
		pair := pairs
		pairs, s.at(pair).next = s.at(pair).next, none
		root = s.meld(root, pair)
	}
	return root
}
