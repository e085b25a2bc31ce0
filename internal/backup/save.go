package backup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/cursor"
	"github.com/fragpack/fragpack/internal/broker/membership"
	"github.com/fragpack/fragpack/internal/broker/store"
)

// Progress hears a line about the work now and then.
type Progress func(string)

// Save writes a backup of a deployment, which may be running. It holds one class at a time.
func Save(ctx context.Context, s *store.Store, out io.Writer, progress Progress) (Summary, error) {
	summary, w := Summary{Namespace: s.Namespace}, newWriter(out)
	view, err := membership.Load(ctx, s.Bus)
	if errors.Is(err, bus.ErrNoDeployment) {
		view, err = &membership.View{}, nil
	}
	if err != nil {
		return summary, err
	}
	// The places come first, so that none is ahead of its class.
	places, err := cursor.List(ctx, s.Bus, math.MaxInt)
	if err != nil && !errors.Is(err, bus.ErrNoDeployment) {
		return summary, err
	}
	for _, name := range slices.Sorted(maps.Keys(places)) {
		if !strings.HasPrefix(name, cursor.SinkPrefix) {
			putJSON(w, consumersDir+name, *places[name])
		}
	}
	before, err := s.WholeProgress(ctx)
	if err != nil {
		return summary, err
	}
	from := &source{Store: s, progress: before, at: before.Events.TimeStamp}
	if summary.Served = len(running(ctx, s.Bus, view)) > 0; summary.Served {
		w.rests = true
		if err := from.askOwners(ctx, view); err != nil {
			return summary, err
		}
	}
	classes := slices.Sorted(maps.Keys(before.Commits))
	for i, number := range classes {
		progress(fmt.Sprintf("saving: %d of %d classes", i, len(classes)))
		c, chunks, err := from.read(ctx, number)
		if err != nil {
			return summary, err
		}
		if c.Commit.Seq > 0 {
			w.putClass(c, chunks)
			summary.Classes, summary.Items = summary.Classes+1, summary.Items+c.Commit.Items
		}
		if w.err != nil {
			return summary, fmt.Errorf("write the backup: %w", w.err)
		}
	}
	if err := summary.complete(ctx, s, before); err != nil {
		return summary, err
	}
	if err := w.close(summary); err != nil {
		return summary, fmt.Errorf("write the backup: %w", err)
	}
	return summary, nil
}

// complete reads the settings last, so that no class has later rules.
func (summary *Summary) complete(ctx context.Context, s *store.Store, before *store.Progress) error {
	after, err := s.WholeProgress(ctx)
	if err != nil {
		return err
	}
	routed := after.Checkpoint.Arrival.StreamSeq
	for class, last := range after.Commits {
		summary.Busy = summary.Busy || last.Seq != before.Commits[class].Seq
		summary.Unanswered = summary.Unanswered || after.Lag(class) > 0
		routed = max(routed, last.Position.Arrival)
	}
	arrivals, err := s.Arrivals.Info(ctx, "")
	if err != nil {
		return err
	}
	if arrivals.State.LastSeq > routed { // it is only for a notice, so an error is no reason to fail
		next, _ := s.Arrivals.HeaderAfter(ctx, s.Subject("arrivals"), bus.Offset{StreamSeq: routed})
		summary.Unanswered = summary.Unanswered || next.StreamSeq > 0
	}
	summary.Time = before.Events.TimeStamp
	summary.Settings, err = s.History(ctx)
	return err
}
