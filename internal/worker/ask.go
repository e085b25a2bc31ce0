package worker

import (
	"context"
	"errors"
	"fmt"

	"github.com/nats-io/nats.go"
	"golang.org/x/time/rate"

	"github.com/fragpack/fragpack/internal/broker/ask"
	"github.com/fragpack/fragpack/internal/broker/membership"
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
		Stale:    func() { e.log.Warn("this worker was frozen, cut off or flooded; it refuses the calls that it has") },
		Progress: newPipeline(e.store),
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
