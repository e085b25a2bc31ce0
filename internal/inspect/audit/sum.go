package audit

// sum is an exact sum of floats, kept as parts that rise in size and share no digit (Shewchuk, 1997).
// It usually has one or two.
type sum []float64

func (s *sum) add(x float64) {
	parts := (*s)[:0]
	for _, y := range *s {
		high := x + y
		ofY := high - x
		if low := (x - (high - ofY)) + (y - ofY); low != 0 {
			parts = append(parts, low)
		}
		x = high
	}
	if x != 0 {
		parts = append(parts, x)
	}
	*s = parts
}

// value is within a unit or two of the last place.
func (s *sum) value() (total float64) {
	for _, part := range *s {
		total += part
	}
	return total
}

func (s *sum) set(x float64) { *s = append((*s)[:0], x) }
