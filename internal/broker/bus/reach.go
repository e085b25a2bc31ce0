package bus

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"
)

// Ping returns once the server has dealt with all that was sent before.
func (b *Bus) Ping(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	if err := b.Conn.FlushWithContext(ctx); err != nil {
		return fmt.Errorf("reach the bus: %w", err)
	}
	return nil
}

// IsCutOff reports whether none of the streams has a sound leader that answers through this
// connection's server. When only another server is lost, the streams that it did not lead still do.
func (b *Bus) IsCutOff(ctx context.Context) bool {
	const patience = 750 * time.Millisecond
	checking, reached := context.WithTimeout(ctx, patience)
	defer reached()
	var checks sync.WaitGroup
	for _, name := range []Name{Arrivals, Classes, Assignments, Snapshots} {
		checks.Go(func() {
			s, err := b.Stream(checking, name)
			if errors.Is(err, ErrNoDeployment) || (err == nil && CheckLeader(s.Opened()) == nil) {
				reached()
			}
		})
	}
	checks.Wait()
	return ctx.Err() == nil && !errors.Is(checking.Err(), context.Canceled)
}
