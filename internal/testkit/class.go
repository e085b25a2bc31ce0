package testkit

import (
	"fmt"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/core/frame"
)

// Found sets the deployment up as a first worker would, and starts none.
func (d *Deployment) Found(changes ...func(*config.Worker)) *store.Store {
	d.T.Helper()
	var err error
	d.opened, err = store.Provision(d.T.Context(), d.Bus, workerSettings(changes), Log(d.T))
	Check(d.T, err)
	return d.opened
}

// Assign has a class decide some new items, each from an arrival of its own. It returns their events.
func Assign(class *engine.Class, cell string, items int) (events []codec.Event) {
	requests := make([]frame.Request, items)
	for i := range requests {
		arrival := class.Position.Arrival + uint64(i) + 1
		requests[i].At = core.Position{Arrival: arrival}
		requests[i].Request = codec.Request{ID: fmt.Sprint("item-", arrival), Cell: cell, W: 1, F: 4}
	}
	_ = class.Answer(requests, func(e *codec.Event) error { // it fails only if this does
		events = append(events, *e)
		return nil
	})
	return events
}
