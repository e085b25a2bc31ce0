package bus

import (
	"context"
	"errors"
	"time"

	"github.com/cenkalti/backoff/v4"
)

// Backoff returns the pacing of every retry: quick at first, then about twice a
// second, until ctx ends.
func Backoff(ctx context.Context) backoff.BackOffContext {
	return backoff.WithContext(backoff.NewExponentialBackOff(backoff.WithInitialInterval(10*time.Millisecond),
		backoff.WithMaxInterval(500*time.Millisecond), backoff.WithMaxElapsedTime(0)), ctx)
}

// Retry repeats an operation until it succeeds, returns a [backoff.Permanent]
// error, or ctx ends. In that case the error also holds the operation's last one.
func Retry(ctx context.Context, operation func() error) error {
	var last error
	err := backoff.Retry(func() error {
		last = operation()
		return last
	}, Backoff(ctx))
	if err != nil && !errors.Is(last, err) {
		return errors.Join(context.Cause(ctx), last)
	}
	return err
}
