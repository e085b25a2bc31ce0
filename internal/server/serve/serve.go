// Package serve assembles the processes that keep running. A worker's has the bus, embedded or joined,
// the worker itself and the HTTP server. A sink's has the sink and its probes.
package serve

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"sync"
	"syscall"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"golang.org/x/sync/errgroup"

	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/dial"
	"github.com/fragpack/fragpack/internal/server/dashboard"
	"github.com/fragpack/fragpack/internal/server/embedded"
	"github.com/fragpack/fragpack/internal/worker"
)

// Settings is everything that `packworker serve` takes. With no URL in the
// connection, it embeds a bus.
type Settings struct {
	Connection config.Connection
	Worker     config.Worker
	Process    config.Process
	// AnyHTTPPort takes a free port if the one in Process is taken.
	AnyHTTPPort bool
}

// Private returns the default settings, with an embedded bus on a free loopback port.
func Private(dataDir, http string) Settings {
	return Settings{
		Connection: config.Connection{Namespace: config.DefaultNamespace}, Worker: config.DefaultWorker(),
		Process: config.Process{Listen: "127.0.0.1:0", DataDir: dataDir, SyncInterval: "1s", HTTP: http},
	}
}

// Resolve notes which settings the user chose, and decides whether the bus is
// embedded when the sources disagree.
func (s *Settings) Resolve(sources map[string]config.Source) error {
	s.AnyHTTPPort, s.Worker.Named = sources["http"] == config.FromDefault, map[string]bool{}
	for name := range sources {
		s.Worker.Named[name] = true
	}
	switch embed := max(sources["listen"], sources["data-dir"], sources["sync-interval"]); {
	case embed == config.FromFlag && sources["nats-url"] == config.FromFlag && s.Connection.URL != "":
		return errors.New("--listen, --data-dir and --sync-interval are for the embedded bus, " +
			"and --nats-url joins another; drop one side")
	case embed > sources["nats-url"]:
		s.Connection.URL = ""
	}
	if s.Connection.URL == "" && !s.Worker.Named["trim-delay"] {
		s.Worker.TrimDelay = trimDelay(s.Process)
	}
	return nil
}

// trimDelay is the default beside an embedded bus, whose sync interval is known. It is
// short because the bus caches each write until that is trimmed, or for ten seconds.
func trimDelay(p config.Process) time.Duration {
	const least, most = 2 * time.Second, time.Hour
	sync, _ := time.ParseDuration(p.SyncInterval) // zero for "always"
	return min(max(2*sync, least), most)
}

// Addresses says where a running process can be reached.
type Addresses struct {
	Bus       string // free of secrets
	Dashboard string // empty if HTTP is off
}

// Run serves until ctx ends and the worker has drained. It calls ready once
// the worker has joined.
func Run(ctx context.Context, s Settings, log *slog.Logger, ready func(Addresses)) (err error) {
	listener, err := listenHTTP(ctx, s.Process.HTTP, s.AnyHTTPPort)
	if err != nil {
		return err
	}
	at := Addresses{Bus: dial.Redact(s.Connection.URL)}
	if listener != nil {
		defer listener.Close()
		at.Dashboard = "http://" + listener.Addr().String() + "/"
	}
	var inProcess []nats.Option
	writeRate, busReady, reload := 0, func() error { return nil }, func() {}
	if s.Connection.URL == "" {
		writeRate = s.fitMemory(log)
		bus, startErr := embedded.Start(s.Process, s.Connection, log)
		if startErr != nil {
			return startErr
		}
		defer func() { err = errors.Join(err, bus.Close()) }()
		at.Bus, inProcess = bus.URL(), []nats.Option{nats.InProcessServer(bus)}
		s.Worker.DiskRoom, busReady, reload = bus.Room(), bus.Ready, bus.Reload
		// The TLS settings are the bus's, and no socket is crossed.
		s.Connection.URL, s.Connection.TLSCert, s.Connection.TLSCA, s.Connection.TLSFirst = at.Bus, "", "", false
		if s.Worker.Node == "" {
			s.Worker.Node = "embedded" // the same after a crash, so no lease has to run out
		}
	}
	defer onHangUp(reload)()
	conn, err := dial.Await(s.Connection, log, inProcess...)
	if err != nil {
		return err
	}
	defer conn.Close()

	registry := newRegistry()
	w, err := worker.New(conn.Conn, s.Connection.Namespace, s.Worker, worker.Options{
		Logger: log, Metrics: registry, JSDomain: s.Connection.JSDomain, WriteRate: writeRate,
	})
	if err != nil {
		return err
	}
	// The page and the probes answer for as long as the worker drains.
	working, workEnded := context.WithCancel(context.WithoutCancel(ctx))
	defer workEnded()
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error {
		defer workEnded()
		return orRefusal(conn, w.Run(ctx))
	})
	if listener != nil {
		group.Go(func() error {
			return dashboard.Serve(working, listener, dashboard.Options{
				Store: w.Store, Registry: registry, Pprof: s.Process.Pprof, BusURL: at.Bus,
				Ready: func() error { return cmp.Or(conn.Err(), w.Ready(), busReady()) },
			})
		})
	}
	select {
	case <-w.Joined():
		ready(at)
	case <-working.Done():
	}
	return group.Wait()
}

// onHangUp has SIGHUP reload, where it would end the process. A client reads its files at each connection anyway.
func onHangUp(reload func()) (stop func()) {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGHUP)
	var reloading sync.WaitGroup
	reloading.Go(func() {
		for range signals {
			reload()
		}
	})
	return func() {
		signal.Stop(signals)
		close(signals)
		reloading.Wait()
	}
}

// orRefusal returns the server's refusal in the place of the error that it has led to.
func orRefusal(conn *dial.Conn, err error) error {
	if err != nil && conn.IsClosed() {
		return cmp.Or(conn.Err(), err)
	}
	return err
}

func newRegistry() *prometheus.Registry {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return registry
}

func listenHTTP(ctx context.Context, address string, anyPort bool) (net.Listener, error) {
	if address == "off" {
		return nil, nil
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil && anyPort {
		host, _, _ := net.SplitHostPort(address)
		listener, err = new(net.ListenConfig).Listen(ctx, "tcp", net.JoinHostPort(host, "0"))
	}
	if err != nil {
		return nil, fmt.Errorf("cannot serve HTTP on %s; choose another --http, or off: %w", address, err)
	}
	return listener, nil
}
