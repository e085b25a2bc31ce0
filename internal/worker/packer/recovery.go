package packer

import (
	"context"
	"sync"
)

// takeSlot waits until few enough classes are recovering. Every step up to serving makes requests of the server's API.
func (p *packer) takeSlot(ctx context.Context) error {
	select {
	case p.Recoveries <- struct{}{}:
		p.leaveSlot = sync.OnceFunc(func() { <-p.Recoveries })
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// takeOver brings the class to the end of its log. Most of the work is
// done while the last owner, if there is one, still answers.
func (p *packer) takeOver(ctx context.Context) error {
	if err := p.takeSlot(ctx); err != nil {
		return err
	}
	if err := p.recover(ctx); err != nil {
		return err
	}
	if !p.duty.IsAllowed() {
		if err := p.catchUp(ctx); err != nil {
			return err
		}
		p.enter(ready, nil)
		p.leaveSlot() // once the last owner has stopped, the rest must not wait behind other classes
		if err := p.duty.AwaitTurn(ctx); err != nil {
			return err
		}
	}
	return p.catchUp(ctx)
}

// recover loads the newest snapshot that is sound, or none, and replays the
// events after it.
func (p *packer) recover(ctx context.Context) error {
	// The snapshots are listed before the log is read. Then a snapshot that is ahead of
	// the log can only mean that the log has lost its end.
	list, err := p.Store.Snapshots(ctx, p.Class)
	if err != nil {
		return err
	}
	last, err := p.events.ReadLast(ctx)
	if err != nil {
		return err
	}
	var faults []error
	p.engine, faults, err = p.events.Recover(ctx, p.snapshots, list, last)
	if err != nil {
		return err
	}
	if len(faults) > 0 {
		p.snapshotComplaint.Do(func() {
			for _, fault := range faults {
				p.duty.Metrics.SnapshotFaults.Inc()
				p.duty.Log.Error("passing over a snapshot that is damaged, or ahead of the log", "error", fault)
			}
		})
	}
	return nil
}

func (p *packer) catchUp(ctx context.Context) error {
	last, err := p.events.ReadLast(ctx)
	if err != nil {
		return err
	}
	return p.events.Replay(ctx, p.engine, last)
}
