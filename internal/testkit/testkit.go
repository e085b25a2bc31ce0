// Package testkit gives tests a real bus, real workers, and traffic whose
// events are known.
package testkit

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"runtime"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/dial"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/inspect/status"
	"github.com/fragpack/fragpack/internal/server/embedded"
	"github.com/fragpack/fragpack/internal/testkit/rig"
	"github.com/fragpack/fragpack/worker"
)

// Timeout is how long a test waits for a condition. It is no speed target.
const Timeout = 90 * time.Second

// Check fails the test at once on an error.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Must returns the value, for a call that the test does not expect to fail.
func Must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// Eventually waits until a condition returns nil, and fails with its last error otherwise.
func Eventually(t testing.TB, condition func() error) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), Timeout)
	defer cancel()
	if err := bus.Retry(ctx, condition); err != nil {
		t.Fatalf("still after %s: %v", Timeout, err)
	}
}

// Want returns nil if ok, and otherwise an error that says what was wanted.
func Want(ok bool, format string, args ...any) error {
	if ok {
		return nil
	}
	return fmt.Errorf("want "+format, args...)
}

// MostlyWaiting is called from TestMain by tests that spend their time waiting for timers.
// It lets more of them run at once than there are cores, unless -parallel says how many.
func MostlyWaiting() {
	const atOnce = 12
	if err := flag.Set("test.parallel", strconv.Itoa(max(atOnce, runtime.GOMAXPROCS(0)))); err != nil {
		panic(err)
	}
}

// Rules returns the default rules with another ratio.
func Rules(r string) config.Rules {
	rules := config.DefaultDeployment().Rules
	rules.R = Must(classes.ParseRatio(r))
	return rules
}

// CellRules returns rules that use all that classifying by cell allows.
func CellRules(ttl time.Duration) config.Rules {
	rules := config.DefaultRules(config.ByCell)
	rules.ClassCount, rules.MaxBins, rules.TTL = 8, 6, config.Duration(ttl)
	return rules
}

// MobileRules is CellRules with all that --mobile turns on.
func MobileRules(ttl time.Duration) config.Rules {
	rules := config.MobileRules()
	rules.ClassCount, rules.MaxBins, rules.TTL = 8, 6, config.Duration(ttl)
	return rules
}

// Instances returns the directory of the public benchmark instances, which the
// repository does not hold, or skips the test.
func Instances(t testing.TB) string {
	t.Helper()
	dir := os.Getenv("FRAGPACK_BPPFO")
	if dir == "" {
		t.Skip("set FRAGPACK_BPPFO to a directory with instances/ and expected.csv")
	}
	return dir
}

// Deployment is a namespace on a bus, as one test sees it.
type Deployment struct {
	T   testing.TB
	URL string
	*bus.Bus

	DataDir string // of the embedded bus, if there is one
	server  *embedded.Server
	opened  *store.Store
}

// Log returns a logger that writes to the test's output.
func Log(t testing.TB) *slog.Logger { return slog.New(slog.NewTextHandler(t.Output(), nil)) }

var quiet = slog.New(slog.DiscardHandler)

// New starts a bus on a free port, with no worker yet.
func New(t testing.TB) *Deployment { return NewAt(t, t.TempDir()) }

// NewAt is New with the given data directory.
func NewAt(t testing.TB, dataDir string) *Deployment {
	t.Helper()
	d := &Deployment{T: t, DataDir: dataDir}
	d.startBus(Must(rig.FreeAddresses(t.Context(), 1))[0]) // which stays free through a restart
	t.Cleanup(func() { Check(t, d.server.Close()) })
	d.URL = d.server.URL()
	d.Bus = Must(bus.New(d.Connect(), config.DefaultNamespace, ""))
	return d
}

// At joins a bus that runs elsewhere.
func At(t testing.TB, url string) *Deployment {
	t.Helper()
	d := &Deployment{T: t, URL: url}
	d.Bus = Must(bus.New(d.Connect(), config.DefaultNamespace, ""))
	return d
}

func (d *Deployment) startBus(listen string) {
	d.T.Helper()
	var err error
	d.server, err = embedded.Start(config.Process{Listen: listen, DataDir: d.DataDir, SyncInterval: "1m", HTTP: "off"},
		config.Connection{}, quiet)
	Check(d.T, err)
}

// RestartBus stops the embedded bus, lets meanwhile change its files, and starts it again.
func (d *Deployment) RestartBus(meanwhile func()) {
	d.T.Helper()
	Check(d.T, d.server.Close())
	meanwhile()
	d.startBus(d.URL[len("nats://"):])
	Eventually(d.T, func() error { return d.Conn.FlushTimeout(time.Second) })
}

// Connect returns a connection that is closed with the test.
func (d *Deployment) Connect() *nats.Conn {
	d.T.Helper()
	conn, err := dial.Connect(config.Connection{URL: d.URL}, quiet)
	Check(d.T, err)
	d.T.Cleanup(conn.Close)
	return conn
}

// Worker starts a worker with changes to the default settings, and waits until
// it has joined. It is stopped by the returned function, or with the test.
func (d *Deployment) Worker(changes ...func(*config.Worker)) (stop func()) {
	d.T.Helper()
	stop, err := d.TryWorker(worker.Options{}, changes...)
	Check(d.T, err)
	return stop
}

func workerSettings(changes []func(*config.Worker)) config.Worker {
	settings := config.DefaultWorker()
	for _, change := range changes {
		change(&settings)
	}
	return settings
}

// TryWorker is Worker, but returns the error of one that cannot join.
func (d *Deployment) TryWorker(options worker.Options, changes ...func(*config.Worker)) (stop func(), err error) {
	options.Logger = Log(d.T)
	w, err := worker.New(d.Connect(), d.Namespace, workerSettings(changes), options)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- w.Run(ctx) }()
	select {
	case err := <-done:
		cancel()
		return nil, errors.Join(errors.New("the worker ended"), err)
	case <-w.Joined():
	}
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			d.T.Errorf("the worker failed: %v", err)
		}
	})
	d.T.Cleanup(stop)
	return stop, nil
}

// Store returns the deployment's store, once it exists.
func (d *Deployment) Store() *store.Store {
	d.T.Helper()
	if d.opened == nil {
		Eventually(d.T, func() (err error) {
			d.opened, err = store.Open(d.T.Context(), d.Bus)
			return err
		})
	}
	return d.opened
}

// AwaitStatus waits until a status report meets a condition, and returns it.
func (d *Deployment) AwaitStatus(condition func(status.Report) error) (report status.Report) {
	d.T.Helper()
	Eventually(d.T, func() (err error) {
		report, err = Must(status.NewSource(d.Store())).Report(d.T.Context())
		if err != nil {
			return err
		}
		return condition(report)
	})
	return report
}

// AwaitTrimmed waits until a stream holds at most the given number of messages.
func (d *Deployment) AwaitTrimmed(stream *bus.Stream, most uint64) {
	d.T.Helper()
	Eventually(d.T, func() error {
		info, err := stream.Info(d.T.Context(), "")
		if err != nil {
			return err
		}
		return Want(info.State.Msgs <= most, "%s trimmed to %d messages, not %d", stream, most, info.State.Msgs)
	})
}
