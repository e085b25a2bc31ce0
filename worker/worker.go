// Package worker runs a deployment's duties on NATS JetStream: the partitioner,
// which routes arrivals to class subjects, and a packer for each class.
//
// Any number of workers may run in one namespace. They share the duties among
// themselves, and every request gets exactly one event whichever of them fail.
package worker

import (
	"context"
	"log/slog"

	"github.com/nats-io/nats.go"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/worker"
)

// Options says where a worker reports, and where its deployment is. All of it may be left out.
type Options struct {
	Logger  *slog.Logger
	Metrics prometheus.Registerer
	// JSDomain is the deployment's JetStream domain, if that is not the one of the connection's server.
	JSDomain string
}

// Worker is one member of a deployment.
type Worker struct{ inner *worker.Worker }

// New returns a worker that has not started. Its connection should reconnect
// for ever and buffer nothing meanwhile: see [nats.MaxReconnects],
// [nats.IgnoreAuthErrorAbort] and [nats.ReconnectBufSize].
func New(conn *nats.Conn, namespace string, settings config.Worker, options Options) (*Worker, error) {
	inner, err := worker.New(conn, namespace, settings, worker.Options{
		Logger: options.Logger, Metrics: options.Metrics, JSDomain: options.JSDomain,
	})
	if err != nil {
		return nil, err
	}
	return &Worker{inner}, nil
}

// Run works until ctx ends, then hands its duties over and returns nil. It
// outlasts any fault of the bus, and returns an error only if it cannot be a
// member at all, such as [config.ErrMismatch]. Call it once.
func (w *Worker) Run(ctx context.Context) error { return w.inner.Run(ctx) }

// Joined is closed once the deployment exists and the worker is a member of it.
func (w *Worker) Joined() <-chan struct{} { return w.inner.Joined() }

// Ready returns nil while the worker is a member and has recovered every duty
// that it was given, and otherwise the reason.
func (w *Worker) Ready() error { return w.inner.Ready() }
