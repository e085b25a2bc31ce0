package partitioner

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/core/frame"
	"github.com/fragpack/fragpack/internal/worker/duty"
)

const (
	tickInterval = time.Second
	// graceLooks holds back the first clock ticks after an outage, while stations find their way back.
	// It is less than the part of the outage that has counted.
	graceLooks = 2
)

// tickWriter runs beside a partitioner, and writes the ticks that keep a namespace's timeline: the clock ticks
// that let the clocks run, and any change of the rules that was left half made.
type tickWriter struct {
	*Job
	duty    *duty.Duty
	out     *bus.Publisher
	inForce atomic.Pointer[frame.Rules] // as of the partitioner's latest checkpoint

	routed    map[core.Class]store.Routed // at the last look
	hasLooked bool
	lastTick  uint64 // the stream sequence of the latest
	idleLooks int    // in a row, at which a tick was held back only for the stations' sake
}

func (w *tickWriter) run(ctx context.Context) {
	w.out = w.Store.NewPublisher()
	defer w.out.Close()
	ticker := time.NewTicker(tickInterval)
	defer ticker.Stop()
	changeFault := rate.Sometimes{Interval: duty.ComplaintInterval}
	tickFault := rate.Sometimes{Interval: duty.ComplaintInterval}
	for {
		inForce := *w.inForce.Load()
		if engine.Pauses(inForce.Rules) {
			if err := w.keepTime(ctx); err != nil && ctx.Err() == nil {
				tickFault.Do(func() {
					w.duty.Log.Error("cannot store a tick, so the ttl is paused and nothing will expire", "error", err)
				})
			}
		}
		if err := w.completeChange(ctx, inForce); err != nil && ctx.Err() == nil {
			changeFault.Do(func() {
				w.duty.Log.Warn("cannot look for a change of the rules, or complete it", "error", err)
			})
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
func (w *tickWriter) completeChange(ctx context.Context, inForce frame.Rules) error {
	history, err := w.Store.History(ctx)
	switch {
	case err != nil:
		return err
	case history.Latest().Time.After(inForce.Time):
		_, err = store.WriteTick(ctx, w.Store.Bus, w.out, frame.Tick{Kind: frame.NewRules, Rules: history.Latest()})
	case inForce.Time.After(history.Latest().Time):
		err = w.Store.SaveChange(ctx, history, inForce)
	}
	return err
}

var errStranded = errors.New("no worker takes calls any more; start one, " +
	"or if none is meant to, change the rules to --pause-ttl=false and back")

// keepTime writes a clock tick if a station that called now would be answered. A station waits for one answer
// before it asks again, so time that passes while its call is stuck would cost its user the channel.
func (w *tickWriter) keepTime(ctx context.Context) error {
	idleLooks := w.idleLooks
	w.idleLooks = 0
	progress, err := w.Store.Progress(ctx, tickInterval/4)
	if err != nil {
		return err
	}
	checkpoint, tick := progress.Checkpoint, frame.Tick{Kind: frame.ClockTick}
	if w.TakesCalls() {
		tick.Kind = frame.CallClockTick
	} else if checkpoint.Timeline != nil && checkpoint.Timeline.Calls {
		return errStranded
	}
	for class, before := range w.routed {
		if before.Last.After(progress.Commits[class].Position) {
			tick.Classes = append(tick.Classes, class)
		}
	}
	isFirstLook := !w.hasLooked // which cannot tell what is stuck
	w.routed, w.hasLooked = checkpoint.Classes, true
	if isBehind := checkpoint.Arrival.StreamSeq < w.lastTick; isBehind {
		return nil
	}
	// A worker counts as refusing for 2 s after its last refusal. That is the grace, so none is added to it.
	if isFirstLook || w.RefusesCalls() ||
		(idleLooks < graceLooks && checkpoint.Timeline.IsStopped(progress.Events.TimeStamp.UnixMilli())) {
		w.idleLooks = idleLooks + 1
		return nil
	}
	stored, err := store.WriteTick(ctx, w.Store.Bus, w.out, tick)
	if err != nil {
		return fmt.Errorf("%w; the workers must be allowed to publish to %s", err, w.Store.TickSubject())
	}
	w.lastTick = stored
	return nil
}
