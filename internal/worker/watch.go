package worker

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
)

// watchInterval is how often a worker looks at its streams' configuration.
const watchInterval = 3 * time.Second

var errEventsLost = errors.New("the assignments stream was emptied or set back")

// watchStreams logs what is hazardous, and returns an error once the streams have changed
// so that the epoch cannot go on. An idle duty would not notice that by itself.
func (e *epoch) watchStreams(ctx context.Context) error {
	ticker := time.NewTicker(watchInterval)
	defer ticker.Stop()
	var before store.Health
	for {
		if other := e.bus.TakeForeignStream(); other != "" {
			e.metrics.Foreign.Inc()
			e.log.Error("another stream stores this deployment's subjects too; remove it, or give it another namespace",
				"other", other)
		}
		if err := e.checkSubscriptions(ctx); err != nil {
			return err
		}
		// An older worker may have joined just as the rules were changed. Our records then tell it to leave.
		if history, err := e.store.History(ctx); err == nil && history.Format() >= core.FormatRules {
			e.recordVersion.Store(int64(history.Format()))
		}
		now, err := e.store.Health(ctx)
		switch {
		case err != nil: // the duties report a bus that does not answer
		case now.Missing != nil:
			return now.Missing
		case before.Events != nil && store.LostEvents(before.Events, now.Events):
			return errEventsLost
		default:
			for _, hazard := range now.Hazards {
				if !slices.Contains(before.Hazards, hazard) {
					e.log.Error("a stream is not as the workers set it up", "found", hazard)
				}
			}
			_ = e.packers.Guard.Check(ctx) // after an error, the next check looks again
			before = now
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (e *epoch) noteLostSnapshot(class core.Class) {
	e.metrics.SnapshotFaults.Inc()
	e.log.Error("a snapshot has been removed; taking a new one, so keep this worker running", "class", class)
}
