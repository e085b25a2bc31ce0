package bus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// Position is a request's place in the order of arrivals.
type Position struct {
	// Stamp is the latest storage time of any arrival up to this one. It never
	// falls, so it leaves the order by Arrival as it is, whatever the clocks do.
	// It matters only when a power cut makes sequences come round again.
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

// ErrVersion means that stored data comes from a later release.
var ErrVersion = errors.New("it was written by a later release of fragpack; upgrade this program")

const (
	commitHeader  = "Fragpack-Commit"
	commitVersion = "1"
)

// Commit labels a frame of events with where the class stands after it.
type Commit struct {
	Seq         uint64   // of the class's latest event
	Position    Position // of the request that it answers
	Items, Bins int
	Fill        float64 // Σ w/f
	Writer      string  // tells a packer its own commit from another's
}

// Head is a class's last frame of events. It is zero if there is none.
type Head struct {
	Commit
	Frame uint64 // its sequence in the assignments stream
}

func (c Commit) header() string {
	b := append(make([]byte, 0, 96), commitVersion...)
	for _, n := range [...]uint64{
		c.Seq, uint64(c.Position.Stamp), c.Position.Arrival, uint64(c.Position.Index), uint64(c.Items), uint64(c.Bins), uint64(c.Fill * 1000),
	} {
		b = strconv.AppendUint(append(b, ' '), n, 10)
	}
	return string(append(append(b, ' '), c.Writer...))
}

// ErrForeign means that a message on one of the workers' subjects was not written by a worker.
var ErrForeign = errors.New("no worker wrote it")

// Commit reads the label of a frame of events.
func (m Message) Commit() (Commit, error) {
	var n [7]uint64
	parts := strings.Fields(m.Header.Get(commitHeader))
	fail := func(err error) (Commit, error) {
		return Commit{}, fmt.Errorf("message %d on %s: %w", m.Seq, m.Subject, err)
	}
	if len(parts) > 0 && parts[0] != commitVersion {
		return fail(ErrVersion)
	}
	if len(parts) < len(n)+2 {
		return fail(ErrForeign)
	}
	for i := range n {
		var err error
		if n[i], err = strconv.ParseUint(parts[i+1], 10, 64); err != nil {
			return fail(ErrForeign)
		}
	}
	return Commit{n[0], Position{int64(n[1]), n[2], uint32(n[3])}, int(n[4]), int(n[5]), float64(n[6]) / 1000, parts[8]}, nil
}

// Head returns a class's last frame from the assignments stream.
func (s *Stream) Head(ctx context.Context, c Class) (Head, error) {
	m, err := s.get(ctx, query{Last: s.bus.EventSubject(c)}, false)
	if err != nil || m.Seq == 0 {
		return Head{}, err
	}
	commit, err := m.Commit()
	return Head{commit, m.Seq}, err
}

// EventFrame returns a frame of events, to be stored with [Publisher.Append].
func (b *Bus) EventFrame(c Class, commit Commit, events []byte) *nats.Msg {
	return NewMessage(b.EventSubject(c), commitHeader, commit.header(), events)
}

// IsRefused reports whether a write failed because it expected the wrong last
// sequence. In a cluster that includes a rival write that is still in flight.
func IsRefused(err error) bool {
	api, ok := errors.AsType[*jetstream.APIError](err)
	return ok && (api.ErrorCode == jetstream.JSErrCodeStreamWrongLastSequence ||
		api.ErrorCode == jetstream.JSErrCodeStreamWrongLastSequenceConstant)
}
