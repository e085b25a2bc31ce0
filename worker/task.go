package worker

import (
	"context"
	"errors"
	"log/slog"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cenkalti/backoff/v4"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/membership"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
)

// task is one duty in one goroutine. Whatever goes wrong, it drops its state
// and starts again from what is stored.
type task struct {
	epoch *epoch
	log   *slog.Logger

	allowed, stopping chan struct{}
	allow, stop       func() // close the channels above, once
	ended             atomic.Bool
	requests          atomic.Uint64 // since the last measure
	deadline          atomic.Int64  // a packer's earliest, in Unix milliseconds; 0 if it has none

	// These belong to the task's own goroutine.
	snapshotComplaint throttle
	isRetry           bool // an attempt has failed
	logFull           bool // the last one did with errLogFull, and there is no room yet

	mu     sync.Mutex
	report membership.Work
}

const (
	// loadMemory is the weight of the old value in the moving average of a duty's load. It
	// gives a half-life of about three seconds.
	loadMemory = 0.9
	// These keep the worker's record within a message even if every class fails.
	maxProblems, maxProblemBytes = 50, 400
)

func (e *epoch) start(ctx context.Context, duty membership.Duty) *task {
	ctx, cancel := context.WithCancel(ctx)
	t := &task{
		epoch: e, log: e.log.With("duty", duty), allowed: make(chan struct{}), stopping: make(chan struct{}),
		report: membership.Work{State: membership.Recovering, Load: e.member.Load(duty)},
	}
	t.allow = sync.OnceFunc(func() { close(t.allowed) })
	t.stop = sync.OnceFunc(func() {
		close(t.stopping)
		if t.work().State == membership.Active {
			time.AfterFunc(stopTimeout, cancel)
		} else {
			cancel()
		}
	})
	attempt := func(ctx context.Context) error { return runPartitioner(ctx, t) }
	if class, ok := core.ClassOf(string(duty)); ok {
		attempt = func(ctx context.Context) error { return runPacker(ctx, t, class) }
	}
	e.running.Go(func() {
		defer e.requestRenewal()
		defer t.ended.Store(true)
		defer cancel()
		t.runUntilStopped(ctx, attempt)
	})
	return t
}

func (t *task) runUntilStopped(ctx context.Context, attempt func(context.Context) error) {
	// Recovery can be costly, so a lasting failure is retried slowly.
	pace := backoff.WithContext(backoff.NewExponentialBackOff(backoff.WithInitialInterval(20*time.Millisecond),
		backoff.WithMaxInterval(3*time.Second), backoff.WithMaxElapsedTime(0)), ctx)
	var complaint throttle
	// Retry fails only when ctx ends, which is a normal end for a task.
	_ = backoff.Retry(func() error {
		began := time.Now()
		err := attempt(ctx)
		if err == nil || ctx.Err() != nil || t.isStopping() {
			return nil
		}
		t.isRetry, t.logFull = true, errors.Is(err, errLogFull)
		if mustRecover(err) {
			t.log.Info("starting again from what is stored", "reason", err)
			t.set(membership.Recovering, nil)
		} else {
			t.set(membership.Stopped, err)
			if complaint.due() {
				t.log.Error("stopped, and will keep trying", "error", err)
			}
		}
		if time.Since(began) > membership.Lease {
			pace.Reset()
		}
		return err
	}, pace)
}

// mustRecover reports whether an error means that the task's state may be out of date.
func mustRecover(err error) bool {
	return errors.Is(err, store.ErrFenced) || errors.Is(err, errDisconnected) || errors.Is(err, errLogFull) || errors.Is(err, errLossAccepted)
}

func (t *task) isStopping() bool { return isClosed(t.stopping) }

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

// awaitTurn waits until the duty's last owner has stopped.
func (t *task) awaitTurn(ctx context.Context) error {
	if isClosed(t.allowed) {
		return nil
	}
	t.set(membership.Ready, nil)
	select {
	case <-t.allowed:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// activate waits until the duty's reader works, so that a lasting failure never shows as active.
func (t *task) activate(input *bus.Reader) error {
	if err := input.AwaitOpen(); err != nil {
		return err
	}
	t.set(membership.Active, nil)
	t.epoch.metrics.ownerChanges.Inc()
	t.log.Debug("active")
	return nil
}

func (t *task) set(state membership.State, problem error) {
	if problem == nil {
		t.setText(state, "")
	} else {
		t.setText(state, problem.Error())
	}
}

func (t *task) setText(state membership.State, problem string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	before := t.report
	t.report.State, t.report.Problem = state, problem[:min(len(problem), maxProblemBytes)]
	if t.report != before {
		t.epoch.requestRenewal()
	}
}

func (t *task) work() membership.Work {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.report
}

// measure folds one heartbeat's requests into the load.
func (t *task) measure() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.report.State == membership.Active {
		rate := float64(t.requests.Swap(0)) / membership.Heartbeat.Seconds()
		t.report.Load = math.Floor(10*(loadMemory*t.report.Load+(1-loadMemory)*rate)) / 10
	}
}

// retry repeats a write until it works or fails for good, and reports the
// trouble meanwhile. A full stream is waited out here.
func (t *task) retry(ctx context.Context, write func() error) error {
	var complaint throttle
	troubled, before := false, t.work()
	err := bus.Retry(ctx, func() error {
		err := write()
		switch {
		case mustRecover(err):
			return backoff.Permanent(err)
		case err == nil, ctx.Err() != nil, bus.IsRefused(err): // a refusal is routine: an idle class's fence was moved
			return err
		}
		troubled = true
		t.set(before.State, err)
		if complaint.due() {
			t.log.Warn("cannot write; retrying", "error", err)
		}
		return err
	})
	if troubled {
		t.setText(before.State, before.Problem) // a class may commit while it is stopped at a gap
	}
	return err
}
