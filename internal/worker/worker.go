// Package worker is a member of a deployment: it follows the plan, and starts and stops duties.
// The public package of the same name shows users a part of it.
package worker

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cenkalti/backoff/v4"
	"github.com/nats-io/nats.go"
	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/time/rate"

	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/membership"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/worker/duty"
	"github.com/fragpack/fragpack/internal/worker/metrics"
)

// Options says where a worker reports, and where its deployment is. All of it may be left out.
type Options struct {
	Logger  *slog.Logger
	Metrics prometheus.Registerer
	// JSDomain is the deployment's JetStream domain, if that is not the one of the connection's server.
	JSDomain string
	// WriteRate, unless 0, slows the partitioner so that about that many bytes a second are stored.
	WriteRate int
}

// Worker is one member of a deployment.
type Worker struct {
	bus         *bus.Bus
	settings    config.Worker
	writeRate   int
	log         *slog.Logger
	metrics     *metrics.Metrics
	started     time.Time
	joined      chan struct{}
	unready     atomic.Pointer[error]
	renewed     atomic.Pointer[time.Time] // when the lease last was
	manyClasses sync.Once                 // the warning
	foreign     foreignLog
	lastStore   atomic.Pointer[store.Store] // nil until the deployment has been opened once
}

// New returns a worker that has not started.
func New(conn *nats.Conn, namespace string, settings config.Worker, options Options) (*Worker, error) {
	if err := settings.Validate(); err != nil {
		return nil, err
	}
	b, err := bus.New(conn, namespace, options.JSDomain)
	if err != nil {
		return nil, err
	}
	if settings.Node == "" {
		settings.Node = hostName() + "-" + strings.ToLower(rand.Text()[:5])
	}
	if options.Logger == nil {
		options.Logger = slog.New(slog.DiscardHandler)
	}
	w := &Worker{
		bus: b, settings: settings, writeRate: options.WriteRate, log: options.Logger.With("node", settings.Node),
		started: time.Now(), joined: make(chan struct{}),
	}
	w.setUnready(errors.New("the worker has not joined yet"))
	w.renewed.Store(&w.started)
	b.OnForeign = w.noteForeign
	w.metrics, err = metrics.New(options.Metrics)
	return w, err
}

func hostName() string {
	host, _ := os.Hostname()
	if name := regexp.MustCompile(`^[\w-]{1,64}`).FindString(host); name != "" {
		return name
	}
	return "worker"
}

// Joined is closed once the deployment exists and the worker is a member of it.
func (w *Worker) Joined() <-chan struct{} { return w.joined }

// Ready returns nil while the worker is a member and has recovered every duty
// that it was given, and otherwise the reason.
func (w *Worker) Ready() error { return *w.unready.Load() }

// Store returns the deployment as the worker last opened it, or nil if it never has.
func (w *Worker) Store() *store.Store { return w.lastStore.Load() }

func (w *Worker) setUnready(reason error) { w.unready.Store(&reason) }

func (w *Worker) hasJoined() bool { return duty.IsClosed(w.joined) }

// Run works until ctx ends, then hands its duties over and returns nil. It
// outlasts any fault of the bus, and returns an error only if it cannot be a
// member at all, such as [config.ErrMismatch]. Call it once.
func (w *Worker) Run(ctx context.Context) error {
	defer w.bus.LeaveWhenCutOff(w.log, func() time.Time { return *w.renewed.Load() },
		bus.Arrivals, bus.Classes, bus.Assignments, bus.Snapshots)()
	pace := bus.Backoff(ctx)
	complaint := rate.Sometimes{Interval: duty.ComplaintInterval}
	loss := rate.Sometimes{Interval: duty.ComplaintInterval}
	err := backoff.Retry(func() error {
		began := time.Now()
		err := w.runEpoch(ctx)
		if ctx.Err() != nil {
			return nil
		}
		if fatal := w.fatal(err); fatal != nil {
			return backoff.Permanent(fatal)
		}
		w.setUnready(err)
		if errors.Is(err, bus.ErrMissing) {
			loss.Do(func() { w.log.Error("waiting for a stream", "error", err) })
		} else {
			complaint.Do(func() { w.log.Warn("waiting for the bus", "error", err) })
		}
		if time.Since(began) > membership.Lease {
			pace.Reset()
		}
		return err
	}, pace)
	if ctx.Err() != nil {
		w.setUnready(errors.New("the worker has stopped"))
		return nil
	}
	w.setUnready(fmt.Errorf("the worker has failed: %w", err))
	return err
}

// openStore applies the worker's own settings only the first time.
func (w *Worker) openStore(ctx context.Context) (s *store.Store, err error) {
	last := w.Store()
	if last == nil {
		s, err = store.Provision(ctx, w.bus, w.settings, w.log)
	} else {
		s, err = last.Rejoin(ctx, w.settings, w.log)
	}
	w.lastStore.Store(cmp.Or(s, last))
	return s, err
}

// fatal returns the error that ends Run after an epoch has failed, or nil if another try may work.
func (w *Worker) fatal(err error) error {
	switch {
	case errors.Is(err, config.ErrMismatch), errors.Is(err, store.ErrUnsuitable), errors.Is(err, core.ErrVersion),
		errors.Is(err, membership.ErrNameTaken), errors.Is(err, nats.ErrPermissionViolation) && !w.hasJoined():
		return err
	case w.bus.Conn.IsClosed():
		return errors.Join(nats.ErrConnectionClosed, w.bus.Conn.LastError())
	}
	return nil
}
