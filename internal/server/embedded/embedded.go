// Package embedded runs nats-server inside the process, with file storage.
package embedded

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gofrs/flock"
	"github.com/nats-io/nats-server/v2/server"

	"github.com/fragpack/fragpack/config"
)

// startTimeout covers the check of large streams after an unclean stop.
const startTimeout = 5 * time.Minute

// Server is a running bus.
type Server struct {
	options     *server.Options // after Start, only watchDisk changes them
	certificate *certificate    // nil with no TLS
	url         string
	log         *slog.Logger
	lock        *flock.Flock
	current     atomic.Pointer[server.Server]
	stop        context.CancelFunc
	watching    sync.WaitGroup

	freeBytes func(dir string) (uint64, error)
	bootRoom  uint64 // what was free when the server last started
}

// Start starts a bus that demands the given credentials, if there are any.
// Port 0 picks a free one.
func Start(process config.Process, auth config.Connection, log *slog.Logger) (*Server, error) {
	return start(process, auth, log, freeBytes)
}

func start(
	process config.Process, auth config.Connection, log *slog.Logger, free func(string) (uint64, error),
) (*Server, error) {
	cert := newCertificate(auth)
	options, err := newOptions(process, auth, cert)
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(process.DataDir, 0o750); err != nil {
		return nil, fmt.Errorf("create the data directory: %w", err)
	}
	room, err := free(process.DataDir)
	if err != nil {
		room = math.MaxUint64
	} else if room < leastRoom {
		return nil, fmt.Errorf("the disk of %s is full; free at least %s there, or choose another --data-dir",
			process.DataDir, config.Size(stopBelow))
	}
	s := &Server{
		options: options, certificate: cert, log: log, freeBytes: free,
		lock: flock.New(filepath.Join(process.DataDir, "lock")),
	}
	if locked, err := s.lock.TryLock(); err != nil {
		return nil, fmt.Errorf("lock the data directory: %w", err)
	} else if !locked {
		return nil, fmt.Errorf("the data directory %s is in use by another packworker; "+
			"join that one with --nats-url, or choose another --data-dir", process.DataDir)
	}
	if err := s.bootWith(room, room < closeBelow); err != nil {
		return nil, errors.Join(err, s.lock.Unlock())
	}
	s.url = "nats://" + net.JoinHostPort(options.Host, strconv.Itoa(options.Port))
	ctx, stop := context.WithCancel(context.Background())
	s.stop = stop
	s.watching.Go(func() { s.watchDisk(ctx) })
	s.watching.Go(func() { s.dropSilentWorkers(ctx) })
	return s, nil
}

func (s *Server) boot() error {
	// The server would find a taken port only after opening every stream.
	address := net.JoinHostPort(s.options.Host, strconv.Itoa(max(s.options.Port, 0)))
	probe, err := new(net.ListenConfig).Listen(context.Background(), "tcp", address)
	if err != nil {
		return fmt.Errorf("the embedded bus cannot listen on %s; choose another --listen, "+
			"or join the bus that is there with --nats-url: %w", address, err)
	}
	if tcp, ok := probe.Addr().(*net.TCPAddr); ok && s.options.DontListen {
		s.options.Port = tcp.Port // so that it has an address to open on
	}
	if err := probe.Close(); err != nil {
		return fmt.Errorf("free the port again: %w", err)
	}
	srv, err := server.NewServer(s.options.Clone())
	if err != nil {
		return fmt.Errorf("configure the embedded bus: %w", err)
	}
	logger := &serverLog{log: s.log.With("from", "nats-server")}
	srv.SetLogger(logger, false, false)
	srv.Start()
	for began := time.Now(); !srv.ReadyForConnections(50 * time.Millisecond); {
		if logger.fatal.Load() != nil || time.Since(began) > startTimeout {
			srv.Shutdown()
			return fmt.Errorf("the embedded bus did not start: %s", logger.failure())
		}
	}
	if tcp, ok := srv.Addr().(*net.TCPAddr); ok && s.options.Port <= 0 {
		s.options.Port = tcp.Port
	}
	s.current.Store(srv)
	return nil
}

// URL returns the address for clients in other processes.
func (s *Server) URL() string {
	return s.url
}

// InProcessConn connects without a socket. See nats.InProcessServer.
func (s *Server) InProcessConn() (net.Conn, error) { return s.current.Load().InProcessConn() }

// Close stops the bus, and frees its directory.
func (s *Server) Close() error {
	s.stop()
	s.watching.Wait()
	s.shutDown()
	return s.lock.Unlock()
}

func (s *Server) shutDown() {
	srv := s.current.Load()
	srv.Shutdown()
	srv.WaitForShutdown()
}

// serverLog passes on the server's warnings and errors. Its notices are chatter here.
type serverLog struct {
	log   *slog.Logger
	fatal atomic.Pointer[string]
}

func (l *serverLog) failure() string {
	if words := l.fatal.Load(); words != nil {
		return *words
	}
	return "it timed out"
}

func (l *serverLog) Fatalf(format string, args ...any) {
	l.fatal.Store(new(fmt.Sprintf(format, args...)))
	l.Errorf(format, args...)
}

func (l *serverLog) Errorf(format string, args ...any)  { l.log.Error(fmt.Sprintf(format, args...)) }
func (l *serverLog) Warnf(format string, args ...any)   { l.log.Warn(fmt.Sprintf(format, args...)) }
func (l *serverLog) Noticef(format string, args ...any) { l.log.Debug(fmt.Sprintf(format, args...)) }
func (*serverLog) Debugf(string, ...any)                {}
func (*serverLog) Tracef(string, ...any)                {}
