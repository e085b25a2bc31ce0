package status

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/frame"
)

// oldestWait returns for how long the oldest request has waited that is stored and not answered.
func (s *Source) oldestWait(
	ctx context.Context, p *store.Progress, arrivals *jetstream.StreamInfo,
) (time.Duration, error) {
	now, routed := p.Events.TimeStamp.UnixNano(), p.Checkpoint.Arrival.StreamSeq
	var behind []core.Class
	for class, last := range p.Commits {
		if last.Position.Stamp > p.Checkpoint.Stamp { // a checkpoint is written only now and then
			routed = max(routed, last.Position.Arrival)
		}
		if p.IsBehind(class) {
			behind = append(behind, class)
		}
	}
	unrouted, err := s.store.Arrivals.OffsetAt(ctx, arrivals, max(routed+1, arrivals.State.FirstSeq))
	if err != nil {
		return 0, err
	}
	oldest := min(cmp.Or(unrouted.Time, now), now)

	// A class's next request came after the last that it answered. So only the classes that answered long ago matter.
	const mostFetches = 8
	answered := func(c core.Class) int64 { return p.Commits[c].Position.Stamp }
	slices.SortFunc(behind, func(a, b core.Class) int { return cmp.Compare(answered(a), answered(b)) })
	for _, class := range behind[:min(len(behind), mostFetches)] {
		if answered(class) >= oldest {
			break
		}
		since, err := s.waitingSince(ctx, class, p)
		if err != nil {
			return 0, err
		}
		oldest = min(oldest, since)
	}
	return time.Duration(now - oldest), nil
}

// waitingSince returns when the first request was stored that a class has not answered.
func (s *Source) waitingSince(ctx context.Context, class core.Class, p *store.Progress) (int64, error) {
	const mostFrames = 3
	answered, subject := p.Commits[class].Position, s.store.ClassSubject(class)
	m, err := s.store.Classes.NextSince(ctx, subject, time.Unix(0, answered.Stamp)) // no frame is older than its requests
	for range mostFrames {
		if err != nil || m.StreamSeq == 0 {
			return p.Checkpoint.Classes[class].Last.Stamp, err
		}
		if span, _ := frame.SpanOf(m.Data); span.Last.After(answered) {
			return min(m.Time, span.Last.Stamp), nil
		}
		m, err = s.store.Classes.Next(ctx, subject, m.StreamSeq+1)
	}
	return answered.Stamp, nil // so busy a class had its next request just after
}
