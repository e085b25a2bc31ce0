package partitioner

import (
	"context"
	"time"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/worker/duty"
)

const RoundBytes = roundBytes

// GatherUntilFull gathers one round that is never due.
func (j *Job) GatherUntilFull(ctx context.Context, d *duty.Duty, arrivals *bus.Reader) error {
	router, _ := engine.NewRouter(j.Store.FirstRules, nil) // the rules are valid
	p := &partitioner{Job: j, duty: d, router: router, batches: newBatcher(j, d, router, nil)}
	<-arrivals.Ready()
	return p.gather(ctx, arrivals, time.Now().Add(time.Hour))
}
