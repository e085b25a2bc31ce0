package partitioner

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/core/frame"
	"github.com/fragpack/fragpack/internal/worker/duty"
)

const (
	beatInterval = time.Second
	// graceLooks holds back the first beats after an outage, while stations find their way back.
	// It is less than the part of the outage that has counted.
	graceLooks = 2
)

// keeper runs beside a partitioner, and writes the ticks that keep a namespace's timeline: the beats
// that let the clocks run, and any change of the rules that was left half made.
type keeper struct {
	*Job
	duty    *duty.Duty
	out     *bus.Publisher
	inForce atomic.Pointer[frame.Rules] // as of the partitioner's latest checkpoint

	routed    map[core.Class]store.Routed // at the last look
	hasLooked bool
	beat      uint64 // the stream sequence of the latest
	idleLooks int    // in a row, at which the clocks stood for no reason
}

func (k *keeper) run(ctx context.Context) {
	k.out = k.Store.NewPublisher()
	defer k.out.Close()
	ticker := time.NewTicker(beatInterval)
	defer ticker.Stop()
	var changeFault, beatFault duty.Throttle
	for {
		inForce := *k.inForce.Load()
		if engine.Pauses(inForce.Rules) {
			if err := k.keepTime(ctx); err != nil && ctx.Err() == nil && beatFault.Due() {
				k.duty.Log.Error("cannot store a tick, so the ttl is paused and nothing will expire", "error", err)
			}
		}
		if err := k.completeChange(ctx, inForce); err != nil && ctx.Err() == nil && changeFault.Due() {
			k.duty.Log.Warn("cannot look for a change of the rules, or complete it", "error", err)
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
	}
}

// completeChange brings the settings and the arrivals to the later of their rules. The
// command may have died between the two, or a power cut may have taken either.
func (k *keeper) completeChange(ctx context.Context, inForce frame.Rules) error {
	history, err := k.Store.History(ctx)
	switch {
	case err != nil:
		return err
	case history.Latest().Time.After(inForce.Time):
		_, err = k.out.WriteTick(ctx, frame.Tick{Kind: frame.NewRules, Rules: history.Latest()})
	case inForce.Time.After(history.Latest().Time):
		err = k.Store.SaveChange(ctx, history, inForce)
	}
	return err
}

var errStranded = errors.New("no worker takes calls any more; start one, " +
	"or if none is meant to, change the rules to --pause-ttl=false and back")

// keepTime writes a beat if a station that called now would be answered. A station waits for one answer
// before it asks again, so time that passes while its call is stuck would cost its user the channel.
func (k *keeper) keepTime(ctx context.Context) error {
	idleLooks := k.idleLooks
	k.idleLooks = 0
	progress, err := k.Store.Progress(ctx, beatInterval/4)
	if err != nil {
		return err
	}
	checkpoint, beat := progress.Checkpoint, frame.Tick{Kind: frame.Beat}
	if k.TakesCalls() {
		beat.Kind = frame.CallBeat
	} else if checkpoint.Timeline != nil && checkpoint.Timeline.Calls {
		return errStranded
	}
	for class, before := range k.routed {
		if before.Last.After(progress.Commits[class].Position) {
			beat.Classes = append(beat.Classes, class)
		}
	}
	isFirstLook := !k.hasLooked // which cannot tell what is stuck
	k.routed, k.hasLooked = checkpoint.Classes, true
	if checkpoint.Arrival.StreamSeq < k.beat || k.RefusesCalls() { // the first means that the partitioner is far behind
		return nil
	}
	if isFirstLook || (idleLooks < graceLooks && checkpoint.Timeline.IsStopped(progress.Events.TimeStamp.UnixMilli())) {
		k.idleLooks = idleLooks + 1
		return nil
	}
	stored, err := k.out.WriteTick(ctx, beat)
	if err != nil {
		return fmt.Errorf("%w; the workers must be allowed to publish to %s", err, k.Store.TickSubject())
	}
	k.beat = stored
	return nil
}
