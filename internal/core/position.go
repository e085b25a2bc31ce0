package core

import (
	"cmp"
	"fmt"
	"math"
	"time"
)

// Position is a request's place in the order of arrivals.
type Position struct {
	// Stamp is the latest storage time of any arrival up to this one, in Unix nanoseconds.
	// It never decreases, so it normally sorts requests as Arrival does. It decides the
	// order only when a power cut has made the stream reuse sequences.
	Stamp   int64  `json:"stamp"`
	Arrival uint64 `json:"arrival"` // the payload's sequence in the arrivals stream
	Index   uint32 `json:"index"`   // the request's place in the payload
}

// After reports whether p comes later than q.
func (p Position) After(q Position) bool {
	if p.Stamp != q.Stamp {
		return p.Stamp > q.Stamp
	}
	return cmp.Or(cmp.Compare(p.Arrival, q.Arrival), cmp.Compare(p.Index, q.Index)) > 0
}

func (p Position) String() string { return fmt.Sprintf("arrival %d, record %d", p.Arrival, p.Index) }

// Before returns the position just before p, whether or not a request is there.
func (p Position) Before() Position {
	if p.Index == 0 {
		return Position{p.Stamp, p.Arrival - 1, math.MaxUint32}
	}
	return Position{p.Stamp, p.Arrival, p.Index - 1}
}

// Millis returns the stamp in Unix milliseconds. It is the clock by which items expire.
func (p Position) Millis() int64 { return p.Stamp / int64(time.Millisecond) }
