package worker

import (
	"context"

	"golang.org/x/time/rate"

	"github.com/fragpack/fragpack/internal/broker/membership"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/frame"
	"github.com/fragpack/fragpack/internal/worker/duty"
)

// Items expire by the storage time of arrivals. So that they also expire when no
// request comes, a worker writes a tick for those of its classes that are overdue.
// A tick only makes an expiry come sooner: the events are the same without it.

// requestTick hands the overdue classes to writeTicks, unless that is still busy.
// It goes by the bus's clock, so a worker's own may be wrong.
func (e *epoch) requestTick() {
	if e.member.ActiveOn(membership.Partitioner, "") == nil {
		return // ticks would only pile up
	}
	var overdue []core.Class
	for _, t := range e.tasks {
		if t.packing == nil {
			continue
		}
		if deadline := t.packing.Deadline.Load(); deadline != 0 && deadline < e.member.Now().UnixMilli() {
			overdue = append(overdue, t.packing.Class)
		}
	}
	if len(overdue) > 0 {
		select {
		case e.ticks <- overdue:
		default:
		}
	}
}

// writeTicks tries each tick once. If it fails, the next heartbeat brings another.
func (e *epoch) writeTicks(ctx context.Context) {
	out := e.bus.NewPublisher()
	defer out.Close()
	complaint := rate.Sometimes{Interval: duty.ComplaintInterval}
	for {
		select {
		case overdue := <-e.ticks:
			_, err := store.WriteTick(ctx, e.bus, out, frame.Tick{Kind: frame.Overdue, Classes: overdue})
			if err != nil && ctx.Err() == nil {
				complaint.Do(func() {
					e.log.Error("cannot store a tick, so items expire only when their class gets a request", "error", err)
				})
			}
		case <-ctx.Done():
			return
		}
	}
}
