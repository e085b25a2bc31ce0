package worker

import (
	"context"
	"errors"
	"fmt"

	"github.com/nats-io/nats.go"
	"golang.org/x/time/rate"

	"github.com/fragpack/fragpack/internal/broker/answer"
	"github.com/fragpack/fragpack/internal/broker/ask"
	"github.com/fragpack/fragpack/internal/broker/membership"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/worker/duty"
)

// offerAsk starts the ask service. A worker that may not does its duties all the same.
func (e *epoch) offerAsk(ctx context.Context) (err error) {
	if !e.settings.Ask {
		e.askState = "it runs with --ask=false"
		return nil
	}
	complaint := rate.Sometimes{Interval: duty.ComplaintInterval}
	observe := func(outcome string) {
		e.metrics.Asks.WithLabelValues(outcome).Inc()
		if outcome == ask.BadAddress {
			complaint.Do(func() {
				e.log.Warn("dropped a call whose reply address is a subject of a deployment or of JetStream")
			})
		}
	}
	e.ask, err = ask.Offer(ctx, e.bus, ask.Host{
		Node: e.settings.Node, Observe: observe,
		Stale:      func() { e.log.Warn("this worker was frozen, cut off or flooded; it refuses the calls that it has") },
		Deployment: newPipeline(e.store), Exchange: e.packers.Exchange,
	})
	if errors.Is(err, nats.ErrPermissionViolation) {
		e.askState = fmt.Sprintf("it must be allowed to publish to %s and subscribe to %s",
			e.bus.Subject("arrivals"), e.bus.Subject("ask"))
		e.log.Warn("this worker offers no ask; "+e.askState+", or run with --ask=false", "error", err)
		return nil
	}
	e.askState = membership.AskOffered
	return err
}

// listenForQueries lets other workers ask this one for their calls' events, and it them.
func (e *epoch) listenForQueries(ctx context.Context) error {
	err := e.packers.Exchange.Listen(ctx)
	if errors.Is(err, nats.ErrPermissionViolation) {
		e.log.Warn("this worker cannot exchange events with the others, so calls have to read the whole log; "+
			"let it publish and subscribe to "+e.bus.Subject("owner", "*", "*"), "error", err)
		return nil
	}
	return err
}

func (e *epoch) isRefusing() bool { return e.ask != nil && e.ask.IsOverloaded() }

// steerCalls passes on what the members' records say of calls.
func (e *epoch) steerCalls() {
	e.takesCalls.Store(e.member.TakesCalls())
	e.refusesCalls.Store(e.member.RefusesCalls())
	if e.ask == nil {
		return
	}
	// A takeover takes subscriptions for each duty, and searches and snapshots a few more.
	silent, reserve := e.member.Silent(), 16
	for _, m := range silent {
		reserve += subscriptionsPerDuty * len(m.Work)
	}
	e.ask.DrawCalls(len(silent) > 0, reserve)
	owners := map[core.Class]string{}
	for class, m := range e.member.Packers() {
		if m.Node == e.settings.Node {
			owners[class] = answer.Local
		} else if m.Answers != "" && e.packers.Exchange.Address != "" {
			owners[class] = m.Answers
		}
	}
	e.ask.SetOwners(owners)
}
