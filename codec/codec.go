// Package codec turns requests and events into bytes and back, in MessagePack
// or JSON, and holds the limits on them.
//
// Decoding never fails a whole payload for one bad record, and never trusts a
// length that the payload declares. Decoded strings share one copy of their
// payload: clone those that you keep for long.
package codec

import "time"

// Limits on a request payload.
const (
	MaxTextBytes = 256   // of an id or a cell
	MaxRecords   = 65536 // in one payload
	MaxDepth     = 32    // of maps and arrays, counting the record itself
)

// Format is an encoding of payloads.
type Format string

// The formats.
const (
	MessagePack Format = "msgpack"
	JSON        Format = "json"
)

// Optional is a number that may be absent.
type Optional[T int | float64] struct {
	Value T
	Set   bool
}

// Some returns a number that is present.
func Some[T int | float64](value T) Optional[T] { return Optional[T]{value, true} }

// Op is what a request asks for.
type Op uint8

// The operations.
const (
	Assign Op = iota
	Release
	Update // gives a live item a new size; only when classifying by cell
	// Report assigns an item that is not live, and updates one that is. With no size it only
	// renews. It is only for a mobile deployment.
	Report
)

// String returns the operation as the wire has it.
func (op Op) String() string {
	if names := [...]string{"assign", "release", "update", "report"}; int(op) < len(names) {
		return names[op]
	}
	return "unknown"
}

// quirks are what a decoder cannot judge, since only a mobile deployment uses it.
// They survive when a request is encoded anew.
type quirks uint8

const (
	badItemSeq  quirks = 1 << iota
	badOp              // the error for it lists "report" only where that is allowed
	looseReport        // the op came from a key that is not spelled exactly
)

// Request asks for an item to be assigned, updated or released. It describes the
// item by W and F or by the radio fields, never both. A release may give Class
// instead, and needs neither when the deployment classifies by cell.
type Request struct {
	Op       Op
	ID, Cell string
	W, F     float64 // 0 means absent

	SignalDBm Optional[float64] // power received at the base station
	MinSNRDB  Optional[float64]
	NoiseDBm  Optional[float64] // the deployment's if absent

	Class Optional[int]
	Ref   uint64 // unless 0, comes back in the request's event

	// MaxBins replaces the deployment's budget of bins for this request; 0 is no
	// limit. It counts only when the deployment classifies by cell.
	MaxBins Optional[int]

	// ItemSeq, unless 0, puts the requests about an item in order: one with a lower number than an earlier
	// one is rejected as [Stale]. The time of the measurement will do. It counts only in a mobile deployment.
	ItemSeq uint64

	quirks quirks
}

// HasSize reports whether the request has any of the fields that describe an item.
func (r *Request) HasSize() bool { return r.W != 0 || r.F != 0 || r.isRadio() }

func (r *Request) isRadio() bool { return r.SignalDBm.Set || r.MinSNRDB.Set || r.NoiseDBm.Set }

// Kind is the outcome that an event reports.
type Kind string

// The kinds of event.
const (
	Assigned  Kind = "assigned"
	Duplicate Kind = "duplicate"
	Released  Kind = "released"
	Rejected  Kind = "rejected"
	Updated   Kind = "updated"
	// Live is in no log. It gives an item that is live as of Seq, to a reader who asks for the state.
	Live Kind = "live"
)

// Cause says why an item was released, when no request asked for that.
type Cause string

// The causes.
const (
	// Expired is for an item that was not renewed within the time to live.
	Expired Cause = "expired"
	// Dropped is for an item that has grown heavier and fits nowhere, under drop-louder. The
	// rejection of its update is the next event.
	Dropped Cause = "dropped"
)

// Reason says why a request was rejected.
type Reason string

// The reasons.
const (
	Malformed  Reason = "malformed"
	Invalid    Reason = "invalid"
	Infeasible Reason = "infeasible"
	OutOfRange Reason = "out_of_range"
	TooLarge   Reason = "too_large"
	IDInUse    Reason = "id_in_use"
	UnknownID  Reason = "unknown_id"
	ClassFull  Reason = "class_full"
	Blocked    Reason = "blocked"
	Stale      Reason = "stale"
)

// Event is the one answer to a request or, if it has a Cause, a release by the deployment.
type Event struct {
	Kind     Kind
	Seq      uint64 // counts from 1 on each subject
	ID, Cell string
	Class    Optional[int] // absent if the request was rejected before it had one
	Ref      uint64

	// Unless rejected, though a blocked request has W and F, and under drop-louder an infeasible update has W:
	Bin  int
	W, F float64

	// If rejected:
	Reason  Reason
	Detail  string
	Arrival uint64 // the payload's sequence in the arrivals stream
	Index   int    // the request's place in that payload, from 0

	FromBin   int           // if updated; it equals Bin unless the item moved
	Cause     Cause         // if released
	ExpiresMs int64         // the item's deadline in Unix milliseconds, if this event has renewed it
	MaxBins   Optional[int] // the request's own, if it had one

	// Only in a mobile deployment:
	ItemSeq uint64 // the request's own
	AtMs    int64  // when the request was stored, in Unix milliseconds
	Op      Op     // Release, if a release with an ItemSeq was rejected
	HasBin  bool   // the request was rejected, but its item is live, in Bin

	// Time is when the event was stored, to the millisecond, or when the listing of live items began.
	// A consumer sets it. It is in neither the log nor the answer to a call.
	Time time.Time
}

// Record is a decoded request, or as much of it as could be read.
type Record struct {
	Request
	Reason Reason // empty unless the request must be rejected
	Detail string
}

// reject keeps a record's first fault, except that TooLarge replaces any other.
func (r *Record) reject(reason Reason, detail string) {
	if r.Reason == "" || (reason == TooLarge && r.Reason != TooLarge) {
		r.Reason, r.Detail = reason, detail
	}
}
