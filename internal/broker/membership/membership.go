// Package membership decides which worker should do which duty.
//
// Each worker keeps renewing its record in a JetStream KV bucket, and that is its
// lease. Any worker may revise the plan in the same bucket, by compare-and-set. The
// events' safety depends on the fence alone, not on this package: two workers on one
// duty only waste effort.
package membership

import (
	"maps"
	"time"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/internal/core"
)

const (
	// Heartbeat is how often a worker renews its lease.
	Heartbeat = 500 * time.Millisecond
	// Lease is how long a worker may be silent before it loses its duties.
	Lease = 5 * Heartbeat

	// LongWait is the wait of a request from which a worker counts as behind.
	LongWait = time.Second

	version = 1
)

// Duty is a class, by the last token of its subjects, or Partitioner.
type Duty string

// Partitioner is the duty of routing arrivals and trimming the streams.
const Partitioner Duty = "partitioner"

// DutyOf returns the duty of packing a class.
func DutyOf(c core.Class) Duty { return Duty(c.String()) }

// State is how far a worker is with a duty.
type State string

// The states.
const (
	Recovering State = "recovering"
	Ready      State = "ready" // recovered, and waiting for the last owner to stop
	Active     State = "active"
	Stopped    State = "stopped" // by an error; it keeps trying
)

// Work is a worker's report on one duty.
type Work struct {
	State   State   `json:"state"`
	Load    float64 `json:"load,omitzero"` // requests a second
	Problem string  `json:"problem,omitempty"`
}

// Rejection is a recent rejected request, for display.
type Rejection struct {
	Time   time.Time  `json:"time"`
	Class  core.Class `json:"class"`
	ID     string     `json:"id"`
	Cell   string     `json:"cell"`
	Reason string     `json:"reason"`
	Detail string     `json:"detail"`
}

// AskOffered is the Ask of a worker that answers calls.
const AskOffered = "offered"

// Record is a worker's record.
type Record struct {
	Version     int           `json:"version"`         // from format 3 on the namespace's, so that older workers leave
	Format      int           `json:"format,omitzero"` // the newest that it can serve; 0 is 2 or less
	Node        string        `json:"node"`
	Started     time.Time     `json:"started"` // tells apart two processes with one name
	Classes     classes.Set   `json:"classes"`
	Partitioner bool          `json:"partitioner"`
	Ask         string        `json:"ask,omitempty"`        // AskOffered, or why it is not; empty from the first release
	Probe       string        `json:"probe,omitempty"`      // names the subject on which it listens for probes, if it does
	Silent      []string      `json:"silent,omitempty"`     // the workers that it knows as [View.Lapsed]
	Answers     string        `json:"answers,omitempty"`    // the address at which it takes queries for events, if it does
	Utilization *float64      `json:"utilization,omitzero"` // from 0 to 1; nil from an earlier release
	Refusing    bool          `json:"refusing,omitzero"`    // it has lately refused calls, or held them for long
	Problem     string        `json:"problem,omitempty"`    // that is not one duty's
	Leaving     bool          `json:"leaving,omitzero"`
	Work        map[Duty]Work `json:"work,omitempty"`
	Wanted      []Duty        `json:"wanted,omitempty"` // classes that have requests and are not in the plan yet
	Rejections  []Rejection   `json:"rejections,omitempty"`
	Departures  []Departure   `json:"departures,omitempty"`

	seen     time.Time // by the bus's clock
	revision uint64
}

// repeats reports whether a record only renews an earlier one, which may be nil, in good time.
func (m *Record) repeats(before *Record) bool {
	return before != nil && m.seen.Sub(before.seen) < Lease/2 && m.Started.Equal(before.Started) &&
		m.Leaving == before.Leaving && m.Refusing == before.Refusing && m.Answers == before.Answers &&
		maps.EqualFunc(m.Work, before.Work, func(a, b Work) bool { return a.State == b.State })
}

func (m *Record) accepts(d Duty) bool {
	if d == Partitioner {
		return m.Partitioner && !m.Leaving
	}
	class, ok := core.ClassOf(string(d))
	return ok && !m.Leaving && (class == core.Invalid || m.Classes.Contains(int(class)))
}

// Plan gives each duty to a worker.
type Plan struct {
	Version int             `json:"version"`
	Owners  map[Duty]string `json:"owners"`  // by node; empty if no worker accepts the duty
	Members []string        `json:"members"` // those that have had their share
	Moved   time.Time       `json:"moved"`   // when an owner last changed
}
