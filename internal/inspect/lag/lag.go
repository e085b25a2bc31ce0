// Package lag tells how far each durable consumer and each sink is behind the log, and how near
// retention is to overtaking it.
package lag

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/cursor"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
)

// Kind is how a consumer keeps its place.
type Kind string

// The kinds.
const (
	Durable   Kind = "durable"   // `tail --durable`, or the Go API
	Sink      Kind = "sink"      // in its database
	JetStream Kind = "jetstream" // a durable consumer of NATS's own
)

// AtRisk is the share of the retention from which a consumer is a problem.
const AtRisk = 0.5

// maxListed bounds the work for a report, and the series of the metrics.
const maxListed = 1000

// Consumer is one consumer's lag.
type Consumer struct {
	Name string `json:"name"`
	Kind Kind   `json:"kind"`
	// Behind counts events. NATS counts frames for a consumer of its own.
	Behind  uint64  `json:"behind"`
	Seconds float64 `json:"seconds"` // since its oldest unread event was stored
	// Retention is the share of the retention that this event has used up, by age or by size. At 1 it may be removed.
	Retention float64 `json:"retention_used"`
}

// Log is the events that consumers are compared with.
type Log struct {
	Bus *bus.Bus
	*store.Log
	Info      *jetstream.StreamInfo
	Lasts     map[core.Class]store.LastCommit
	Retention config.Retention
}

// OfCursors returns the lag of the durable consumers and the sinks.
func (l Log) OfCursors(ctx context.Context) ([]Consumer, error) {
	cursors, err := cursor.List(ctx, l.Bus, maxListed)
	if errors.Is(err, bus.ErrNoDeployment) { // a bucket that is missing is reported as a hazard
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return bus.ForEachLarge(slices.Sorted(maps.Keys(cursors)), func(key string) (Consumer, error) {
		c := Consumer{Name: key, Kind: Durable}
		if strings.HasPrefix(key, cursor.SinkPrefix) {
			c.Kind = Sink
		}
		err := l.measure(ctx, &c, cursors[key])
		return c, err
	})
}

func (l Log) measure(ctx context.Context, c *Consumer, place *cursor.Cursor) error {
	layout, _ := store.LayoutOf(l.Info)
	var behind []core.Class
	for class, last := range l.Lasts {
		seq := place.Seqs[class]
		if seq == cursor.UnknownSeq {
			seq = 0
		}
		if last.Seq > seq && last.Requests() > 0 && last.StreamSeq > place.Offset.StreamSeq &&
			cmp.Or(place.Filter, &cursor.Filter{}).Reads(layout, class) {
			behind, c.Behind = append(behind, class), c.Behind+min(last.Seq-seq, last.Seq-last.Skipped)
			l.noteUnread(c, bus.Offset{StreamSeq: last.StreamSeq, Time: last.Time})
		}
	}
	// Each fetch brings a whole frame. With many classes behind, the next frame of any class is near enough.
	const mostFetches = 4
	subjects := []string{l.Bus.AllEvents()}
	if len(behind) <= mostFetches {
		subjects = nil
		for _, class := range behind {
			subjects = append(subjects, l.Bus.EventSubject(class))
		}
	}
	for _, subject := range subjects {
		if err := l.noteOldest(ctx, c, subject, place.Offset); err != nil {
			return err
		}
	}
	return nil
}

// noteOldest takes in a subject's first frame after an offset, of which a sink knows only the time.
func (l Log) noteOldest(ctx context.Context, c *Consumer, subject string, after bus.Offset) error {
	m, err := l.HeaderAfter(ctx, subject, after)
	if m.StreamSeq > 0 {
		l.noteUnread(c, m.Offset)
	}
	return err
}

func (l Log) noteUnread(c *Consumer, m bus.Offset) {
	state, age := l.Info.State, max(l.Info.TimeStamp.Sub(time.Unix(0, m.Time)), 0)
	c.Seconds = max(c.Seconds, age.Round(time.Millisecond).Seconds())
	if keep := l.Retention.Age; keep > 0 {
		c.Retention = max(c.Retention, age.Seconds()/keep.Seconds())
	}
	if keep := l.Retention.Size; keep > 0 && m.StreamSeq <= state.LastSeq && state.Msgs > 0 {
		share := min(float64(state.LastSeq-m.StreamSeq+1)/float64(state.Msgs), 1)
		c.Retention = max(c.Retention, share*float64(state.Bytes)/float64(keep))
	}
}

// OfJetStream returns the lag of NATS's own durable consumers.
func (l Log) OfJetStream(ctx context.Context) ([]Consumer, error) {
	durables, err := l.Durables(ctx)
	if err != nil {
		return nil, err
	}
	return bus.ForEachLarge(durables, func(info *jetstream.ConsumerInfo) (Consumer, error) {
		c := Consumer{Name: info.Name, Kind: JetStream, Behind: info.NumPending + uint64(info.NumAckPending)}
		if c.Behind == 0 {
			return c, nil
		}
		done := info.Delivered.Stream
		if info.NumAckPending > 0 {
			done = cmp.Or(info.AckFloor.Stream, done-min(done, uint64(info.NumAckPending)))
		}
		err := l.noteOldest(ctx, &c, cmp.Or(info.Config.FilterSubject, l.Bus.AllEvents()), bus.Offset{StreamSeq: done})
		return c, err
	})
}
