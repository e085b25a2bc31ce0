package worker

import (
	"context"
	"errors"
	"fmt"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/internal/worker/duty"
)

// A worker needs subscriptionsPerDuty for each duty, and spareSubscriptions more.
const subscriptionsPerDuty, spareSubscriptions = 3, 20

const errHadTooFewSubscriptions = duty.Restart("the server had refused some subscriptions, and has room for them now")

// checkSubscriptions notes whether the server's limit has been reached. The server does not say which subscription
// it has refused, and that one stays deaf. So once there is room again, this returns an error to end the epoch.
func (e *epoch) checkSubscriptions(ctx context.Context) error {
	if !errors.Is(e.bus.Conn.LastError(), nats.ErrMaxSubscriptionsExceeded) {
		return nil
	}
	const enough = 4
	switch spare, err := e.bus.SpareSubscriptions(ctx, enough); {
	case err != nil: // the next check tries again
	case spare == 0:
		e.lacksSubscriptions.Store(true)
	case spare == enough && e.lacksSubscriptions.Load():
		return errHadTooFewSubscriptions
	}
	return nil
}

// subscriptionProblem returns nil unless that limit has been reached.
func (e *epoch) subscriptionProblem() error {
	if !e.lacksSubscriptions.Load() {
		return nil
	}
	return fmt.Errorf("the server refuses it more subscriptions, so some classes and calls hang; "+
		"raise max_subscriptions to %d or more, or add workers", subscriptionsPerDuty*len(e.tasks)+spareSubscriptions)
}
