// Package classes maps a fragility to its class, floor(log_r f), or a cell to
// its class by a hash, and a class to its NATS subjects.
//
// Class s holds the fragilities from the float nearest to r^s up to, but not
// including, the float nearest to r^(s+1). The bounds come from integer
// arithmetic, so every CPU agrees on them.
package classes

import (
	"fmt"
	"hash/fnv"
	"math"
	"strconv"
)

// MaxClasses is the most classes that a [Scheme] may have.
const MaxClasses = 4096

// Fragilities stay this far inside float64 so that sums neither overflow nor
// lose precision.
const (
	leastFragility = 1e-290
	mostFragility  = 1e290
)

// Scheme divides a range of fragilities into classes. It is immutable and safe
// for concurrent use.
type Scheme struct {
	minF, maxF float64
	first      int
	bounds     []float64 // bounds[i] starts class first+i; the last ends the last class
}

// NewScheme returns the classes of ratio r that cover minF to maxF, inclusive.
func NewScheme(r Ratio, minF, maxF float64) (*Scheme, error) {
	if !(leastFragility <= minF && minF <= maxF && maxF <= mostFragility) {
		return nil, fmt.Errorf("min-fragility is %g and max-fragility is %g; choose %g ≤ min-fragility ≤ max-fragility ≤ %g",
			minF, maxF, leastFragility, mostFragility)
	}
	s := &Scheme{minF: minF, maxF: maxF}
	if r.IsInf() {
		s.bounds = []float64{0, math.Inf(1)}
		return s, nil
	}
	s.first = r.classOf(minF)
	count := r.classOf(maxF) - s.first + 1
	if count > MaxClasses {
		return nil, fmt.Errorf("r = %s cuts the fragilities %g to %g into %d classes, over the limit of %d; "+
			"raise r, or narrow min-fragility and max-fragility", r, minF, maxF, count, MaxClasses)
	}
	s.bounds = make([]float64, count+1)
	for i := range s.bounds {
		s.bounds[i] = r.bound(s.first + i)
	}
	return s, nil
}

// Class returns the class of f, or false if f is outside the scheme's range.
func (s *Scheme) Class(f float64) (int, bool) {
	if !(s.minF <= f && f <= s.maxF) {
		return 0, false
	}
	// Positive floats order as their bits do, and integers compare without a
	// branch to mispredict.
	bits, at := int64(math.Float64bits(f)), 0
	for n := len(s.bounds); n > 1; n -= n / 2 {
		below := (bits - int64(math.Float64bits(s.bounds[at+n/2]))) >> 63
		at += n / 2 &^ int(below)
	}
	return s.first + at, true
}

// Range returns the lowest and the highest class.
func (s *Scheme) Range() (first, last int) { return s.first, s.first + len(s.bounds) - 2 }

// Bounds returns the fragilities of a class within [Scheme.Range]: from low up
// to high, cut to the scheme's own range.
func (s *Scheme) Bounds(class int) (low, high float64) {
	return max(s.bounds[class-s.first], s.minF), min(s.bounds[class-s.first+1], s.maxF)
}

// OfCell returns a cell's class among count of them: its 32-bit FNV-1a hash,
// modulo count. NATS's partition() mapping computes the same.
func OfCell(cell string, count int) int {
	hash := fnv.New32a()
	_, _ = hash.Write([]byte(cell)) // it never fails
	return int(hash.Sum32() % uint32(count))
}

// Subject returns the subject that carries a class's requests to its packer.
func Subject(namespace string, class int) string {
	return namespace + ".class." + strconv.Itoa(class)
}

// AssignmentsSubject returns the subject that carries a class's events.
func AssignmentsSubject(namespace string, class int) string {
	return namespace + ".assignments." + strconv.Itoa(class)
}
