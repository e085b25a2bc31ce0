package worker

import (
	"context"
	"sync/atomic"

	"github.com/fragpack/fragpack/internal/broker/membership"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/worker/duty"
	"github.com/fragpack/fragpack/internal/worker/packer"
	"github.com/fragpack/fragpack/internal/worker/partitioner"
)

// task is a duty that this worker has started.
type task struct {
	*duty.Duty
	packing *packer.Job // nil for the partitioner
	ended   atomic.Bool
}

func (e *epoch) start(ctx context.Context, name membership.Duty, load float64) *task {
	host := duty.Host{
		Log: e.log.With("duty", name), Metrics: e.metrics, AcceptLoss: e.settings.AcceptLoss, Changed: e.requestRenewal,
	}
	t := &task{Duty: duty.New(host, load)}
	var attempt duty.Attempt
	if class, ok := core.ClassOf(string(name)); ok {
		t.packing = packer.NewJob(&e.packers, class)
		attempt = t.packing.Attempt
	} else {
		routing := &partitioner.Job{
			Store: e.store, TrimDelay: e.settings.TrimDelay, Shortcuts: e.packers.Shortcuts,
			Want: e.want, CheckConnection: e.checkConnection, TakesCalls: e.takesCalls.Load,
			RefusesCalls: e.refusesCalls.Load, WriteRate: e.writeRate,
		}
		attempt = routing.Attempt
	}
	e.running.Go(func() {
		defer e.requestRenewal()
		defer t.ended.Store(true)
		t.Run(ctx, attempt)
	})
	return t
}
