package trim

import (
	"context"
	"errors"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/fragpack/fragpack/internal/broker/ask"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
)

const (
	// callStep spares most passes the search for the oldest call that must stay.
	callStep = 5 * time.Second
	// At each purge the server holds up the stream while it counts again what each class's
	// consumer has left. So the frames are purged one pass later for each of this many classes.
	classesPerPass = 256
)

// requests trims the arrivals and classes streams.
//
// An arrival may go once a checkpoint covers a later one. The last stays, so that the hole of a power
// cut cannot pass for trimming. While stations call, arrivals stay for [ask.DedupWindow], because
// a server that restarts remembers only the ids of the messages that it has.
//
// A class's frames from before a checkpoint may go once the class has answered every request
// that the checkpoint counts. Any other request in those frames is sent again after the checkpoint.
type requests struct {
	store   *store.Store
	delay   time.Duration
	frames  purger
	purged  time.Time // when the frames last were
	goals   map[core.Class]goal
	floors  map[string]uint64
	pending []trimPoint // oldest first
}

// goal is a checkpoint that a lagging class has yet to reach, with its last request in it.
type goal struct {
	last       core.Position
	checkpoint uint64
}

// trimPoint is what could be trimmed at some moment.
type trimPoint struct {
	at                  time.Time
	arrival, checkpoint bus.Offset
	floors              map[string]uint64
}

func (r *requests) trim(ctx context.Context, p *store.Progress) error {
	r.pending = append(r.pending, r.currentPoint(p))
	var synced trimPoint
	for len(r.pending) > 0 && time.Since(r.pending[0].at) >= r.delay-interval/10 {
		synced, r.pending = r.pending[0], r.pending[1:]
	}
	return errors.Join(r.trimArrivals(ctx, synced, p.Checkpoint.LastCall), r.trimClasses(ctx, synced))
}

func (r *requests) currentPoint(p *store.Progress) trimPoint {
	stored := p.Checkpoint.Stored
	floors := map[string]uint64{r.store.CheckpointSubject(): stored.StreamSeq}
	for class, routed := range p.Checkpoint.Classes {
		subject, answered := r.store.ClassSubject(class), p.Commits[class].Position
		if g, ok := r.goals[class]; ok && !g.last.After(answered) {
			r.floors[subject] = g.checkpoint
			delete(r.goals, class)
		}
		if !routed.Last.After(answered) {
			r.floors[subject] = stored.StreamSeq
		} else if _, ok := r.goals[class]; !ok {
			r.goals[class] = goal{routed.Last, stored.StreamSeq}
		}
		floors[subject] = r.floors[subject]
	}
	return trimPoint{time.Now(), p.Checkpoint.Arrival, stored, floors}
}

// isHalfFull reports whether a stream must lose all that may go, lest it refuse producers.
// Even then nothing goes before its replacement is synced.
func isHalfFull(info *jetstream.StreamInfo) bool {
	return info.Config.MaxBytes > 0 && int64(info.State.Bytes) > info.Config.MaxBytes/2
}

func (r *requests) trimArrivals(ctx context.Context, c trimPoint, lastCall int64) error {
	info, err := r.store.Arrivals.Info(ctx, "")
	if err != nil {
		return err
	}
	urgent := isHalfFull(info) || info.Config.MaxMsgs > 0
	if c.arrival.Time == 0 && !urgent { // after a loss, until an arrival is routed that can stay
		return nil
	}
	keep := c.arrival.StreamSeq
	if since := info.TimeStamp.Add(-ask.DedupWindow); !urgent && lastCall > since.UnixNano() {
		first, err := r.store.Arrivals.FirstSince(ctx, info, since.Truncate(callStep))
		if err != nil {
			return err
		}
		keep = min(keep, first)
	}
	if info.State.Msgs == 0 || info.State.FirstSeq >= keep {
		return nil
	}
	if err := r.store.Arrivals.Check(ctx, c.arrival); err != nil {
		return err
	}
	return r.store.Arrivals.Purge(ctx, "", min(keep, info.State.LastSeq))
}

func (r *requests) trimClasses(ctx context.Context, c trimPoint) error {
	info, err := r.store.Classes.Info(ctx, "")
	if err != nil {
		return err
	}
	if !isHalfFull(info) && time.Since(r.purged) < time.Duration(len(c.floors)/classesPerPass)*interval {
		return nil
	}
	if info.State.FirstSeq >= c.checkpoint.StreamSeq {
		return nil
	}
	if err := r.store.Classes.Check(ctx, c.checkpoint); err != nil {
		return err
	}
	r.purged = time.Now()
	return r.frames.purge(ctx, c.floors, isHalfFull(info))
}
