package worker

import (
	"context"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/internal/broker/membership"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/frame"
)

// Items expire by the storage time of arrivals. So that they also expire when no
// request comes, a worker stores a tick for those of its classes that are overdue.
// A tick only makes an expiry come sooner: the events are the same without it.

// requestTick hands the overdue classes to storeTicks, unless that is still busy.
// It goes by the bus's clock, so a worker's own may be wrong.
func (e *epoch) requestTick() {
	if e.member.ActiveOn(membership.Partitioner, "") == nil {
		return // ticks would only pile up
	}
	var overdue []core.Class
	for duty, t := range e.tasks {
		if deadline := t.deadline.Load(); deadline != 0 && deadline < e.member.Now().UnixMilli() {
			class, _ := core.ClassOf(string(duty))
			overdue = append(overdue, class)
		}
	}
	if len(overdue) > 0 {
		select {
		case e.ticks <- overdue:
		default:
		}
	}
}

// storeTicks tries each tick once. If it fails, the next heartbeat brings another.
func (e *epoch) storeTicks(ctx context.Context) {
	out := e.bus.NewPublisher()
	defer out.Close()
	var complaint throttle
	for {
		select {
		case overdue := <-e.ticks:
			err := out.Store(ctx, &nats.Msg{Subject: e.bus.TickSubject(), Data: frame.Tick(overdue)})[0].Err
			if err != nil && ctx.Err() == nil && complaint.due() {
				e.log.Error("cannot store a tick, so items expire only when their class gets a request", "error", err)
			}
		case <-ctx.Done():
			return
		}
	}
}
