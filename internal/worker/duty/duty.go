// Package duty is what the partitioner and a packer have in common. Each runs in one
// goroutine, waits for its turn, reports how it is doing, and starts again after any failure.
package duty

import (
	"context"
	"errors"
	"log/slog"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cenkalti/backoff/v4"
	"golang.org/x/time/rate"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/membership"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/worker/metrics"
)

// ComplaintInterval is how often a lasting problem is logged.
const ComplaintInterval = 10 * time.Second

const (
	// loadSmoothing is the weight of the old value in the moving average of a duty's load. It
	// gives a half-life of about three seconds.
	loadSmoothing = 0.9
	// maxProblemBytes keeps the worker's record within a message.
	maxProblemBytes = 400
	// stopTimeout is how long a duty that is told to stop may take to finish its commit.
	stopTimeout = 2 * time.Second
)

// Host is what a duty needs of its worker.
type Host struct {
	Log        *slog.Logger
	Metrics    *metrics.Metrics
	AcceptLoss bool
	Changed    func() // hears that the duty's report is out of date
}

// Duty is the link between the goroutine that does a job and the worker that steers it.
type Duty struct {
	Host
	Allow    func()        // says that the duty's last owner has stopped
	Stop     func()        // has the duty finish its write, and end
	Requests atomic.Uint64 // since the last Measure
	InHand   atomic.Int64  // the storage time of the latest message that the duty has taken, or 0 if it has nothing to do

	allowed, stopping chan struct{}

	mu     sync.Mutex
	report membership.Work
}

// New returns a duty that is recovering. Load is what its last owner measured.
func New(host Host, load float64) *Duty {
	d := &Duty{
		Host: host, allowed: make(chan struct{}), stopping: make(chan struct{}),
		report: membership.Work{State: membership.Recovering, Load: load},
	}
	d.Allow = sync.OnceFunc(func() { close(d.allowed) })
	d.Stop = sync.OnceFunc(func() { close(d.stopping) })
	return d
}

// Attempt does a duty, starting from what is stored, until it fails or is told to stop.
// Before is how the attempt before it failed, or nil for the first.
type Attempt func(ctx context.Context, d *Duty, before error) error

// Restart is an error that is no fault of the duty: its state may just be out of date.
type Restart string

func (r Restart) Error() string { return string(r) }

func mustRestart(err error) bool {
	_, ok := errors.AsType[Restart](err)
	return ok || errors.Is(err, store.ErrFenced)
}

// Run makes attempts until the duty is stopped or ctx ends.
func (d *Duty) Run(ctx context.Context, attempt Attempt) {
	var watching sync.WaitGroup
	defer watching.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	watching.Go(func() {
		defer cancel()
		d.awaitStop(ctx)
	})
	// Recovery can be costly, so a lasting failure is retried slowly.
	pace := backoff.WithContext(backoff.NewExponentialBackOff(backoff.WithInitialInterval(20*time.Millisecond),
		backoff.WithMaxInterval(3*time.Second), backoff.WithMaxElapsedTime(0)), ctx)
	complaint := rate.Sometimes{Interval: ComplaintInterval}
	var err error
	// Retry fails only when ctx ends, which is a normal end for a duty.
	_ = backoff.Retry(func() error {
		began := time.Now()
		err = attempt(ctx, d, err)
		if err == nil || ctx.Err() != nil || d.IsStopping() {
			return nil
		}
		if mustRestart(err) {
			d.Log.Info("starting again from what is stored", "reason", err)
			d.Report(membership.Recovering, nil)
		} else {
			d.Report(membership.Stopped, err)
			complaint.Do(func() { d.Log.Error("stopped, and will keep trying", "error", err) })
		}
		if time.Since(began) > membership.Lease {
			pace.Reset()
		}
		return err
	}, pace)
}

// awaitStop returns when the duty has been told to stop, and has had its time to finish a write.
func (d *Duty) awaitStop(ctx context.Context) {
	select {
	case <-d.stopping:
	case <-ctx.Done():
	}
	if d.Work().State == membership.Active {
		select {
		case <-time.After(stopTimeout):
		case <-ctx.Done():
		}
	}
}

// Stopping is closed by Stop.
func (d *Duty) Stopping() <-chan struct{} { return d.stopping }

// IsStopping reports whether Stop was called.
func (d *Duty) IsStopping() bool { return IsClosed(d.stopping) }

// IsAllowed reports whether Allow was called.
func (d *Duty) IsAllowed() bool { return IsClosed(d.allowed) }

// IsClosed reports whether a channel that carries no value is closed.
func IsClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

// AwaitTurn waits until the duty's last owner has stopped.
func (d *Duty) AwaitTurn(ctx context.Context) error {
	select {
	case <-d.allowed:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// AwaitInput waits until the duty's reader works, so that a lasting failure never shows as active.
func (d *Duty) AwaitInput(input *bus.Reader) error {
	if err := input.AwaitOpen(); err != nil {
		return err
	}
	d.Metrics.OwnerChanges.Inc()
	d.Log.Debug("active")
	return nil
}

// Report sets what the worker's record says of the duty. Problem may be nil.
func (d *Duty) Report(state membership.State, problem error) {
	if problem == nil {
		d.reportText(state, "")
	} else {
		d.reportText(state, problem.Error())
	}
}

func (d *Duty) reportText(state membership.State, problem string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	before := d.report
	d.report.State, d.report.Problem = state, problem[:min(len(problem), maxProblemBytes)]
	if d.report != before {
		d.Changed()
	}
}

// Work returns the duty's report.
func (d *Duty) Work() membership.Work {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.report
}

// Measure folds one heartbeat's requests into the load. It reports whether the duty works, but
// on a message that has waited long. Now is by the bus's clock.
func (d *Duty) Measure(now time.Time) (isBehind bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.report.State == membership.Active {
		rate := float64(d.Requests.Swap(0)) / membership.Heartbeat.Seconds()
		d.report.Load = math.Floor(10*(loadSmoothing*d.report.Load+(1-loadSmoothing)*rate)) / 10
	}
	inHand := d.InHand.Load()
	return d.report.State == membership.Active && d.report.Problem == "" &&
		inHand != 0 && now.Sub(time.Unix(0, inHand)) > membership.LongWait
}

// Retry repeats a write until it works or fails for good, and reports the
// trouble meanwhile. A full stream is waited out here.
func (d *Duty) Retry(ctx context.Context, write func() error) error {
	complaint := rate.Sometimes{Interval: ComplaintInterval}
	troubled, before := false, d.Work()
	err := bus.Retry(ctx, func() error {
		err := write()
		switch {
		case mustRestart(err):
			return backoff.Permanent(err)
		case err == nil, ctx.Err() != nil, bus.IsRefused(err): // a refusal is routine: an idle class's fence was moved
			return err
		}
		troubled = true
		d.Report(before.State, err)
		complaint.Do(func() { d.Log.Warn("cannot write; retrying", "error", err) })
		return err
	})
	if troubled {
		d.reportText(before.State, before.Problem) // a class may commit while it is stopped at a gap
	}
	return err
}
