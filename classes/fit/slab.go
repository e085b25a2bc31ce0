package fit

// none stands for no slot and no bin.
const none = -1

const pageSlots = 256

// slab hands out numbered slots. It grows by pages, so nothing is ever copied
// and a slot's address is stable.
type slab[T any] struct {
	pages [][]T // not pointers to arrays, whose nil check would cost a cache miss
	free  []int32
	size  int32 // slots ever handed out
}

func (s *slab[T]) at(slot int32) *T {
	return &s.pages[uint32(slot)/pageSlots][uint32(slot)%pageSlots]
}

func (s *slab[T]) take() int32 {
	if n := len(s.free); n > 0 {
		slot := s.free[n-1]
		s.free = s.free[:n-1]
		return slot
	}
	if s.size%pageSlots == 0 {
		s.pages = append(s.pages, make([]T, pageSlots))
	}
	s.size++
	return s.size - 1
}

// give zeroes a slot and takes it back.
func (s *slab[T]) give(slot int32) {
	var zero T
	*s.at(slot) = zero
	s.free = append(s.free, slot)
}
