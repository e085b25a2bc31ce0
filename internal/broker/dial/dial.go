// Package dial connects the commands to NATS, and keeps secrets out of what it reports.
package dial

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/cenkalti/backoff/v4"
	"github.com/nats-io/nats.go"
	"golang.org/x/time/rate"

	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
)

// ErrUnreachable means that nothing answered at the given addresses.
var ErrUnreachable = errors.New("no NATS server answers")

// Conn is a connection that knows why it is down.
//
// Once it has been up it reconnects for ever, also when its credentials are refused. While it
// is away, writes fail instead of queueing: the writer knows best what to send again.
type Conn struct {
	*nats.Conn

	url       string
	log       *slog.Logger
	complaint rate.Sometimes
	opened    atomic.Pointer[nats.Conn] // for the library's hooks, which may run before it returns
	isWaiting atomic.Bool               // for its first server
	failure   atomic.Pointer[error]     // of the latest try
}

// Connect returns a connection that is up.
func Connect(to config.Connection, log *slog.Logger, extra ...nats.Option) (*nats.Conn, error) {
	c := newConn(to, log)
	err := c.open(to, extra)
	return c.Conn, err
}

// Await is Connect for a process that may start before its server does. It fails only
// on a refusal. If the first server to answer later refuses it, the connection is closed.
func Await(to config.Connection, log *slog.Logger, extra ...nats.Option) (*Conn, error) {
	c := newConn(to, log)
	err := c.open(to, extra)
	if errors.Is(err, ErrUnreachable) {
		c.isWaiting.Store(true)
		c.noteFailure(err)
		err = c.open(to, append(slices.Clip(extra), nats.RetryOnFailedConnect(true)))
	}
	return c, err
}

func newConn(to config.Connection, log *slog.Logger) *Conn {
	c := &Conn{url: Redact(to.URL), log: log, complaint: rate.Sometimes{Interval: 10 * time.Second}}
	c.failure.Store(new(error))
	return c
}

// Err returns why the latest try to connect has failed, or nil once one has worked.
func (c *Conn) Err() error { return *c.failure.Load() }

func (c *Conn) open(to config.Connection, extra []nats.Option) error {
	options, err := c.credentials(to)
	if err != nil {
		return err
	}
	c.Conn, err = nats.Connect(to.URL, slices.Concat(options, c.handlers(), []nats.Option{
		nats.Name("fragpack"), nats.MaxReconnects(-1), nats.IgnoreAuthErrorAbort(), nats.ReconnectBufSize(-1),
		nats.PingInterval(5 * time.Second), nats.MaxPingsOutstanding(2), nats.CustomReconnectDelay(reconnectDelay),
	}, extra)...)
	c.opened.Store(c.Conn)
	return c.explain(err)
}

func (c *Conn) handlers() []nats.Option {
	seldom := rate.NewLimiter(1, 10) // a limit or a permission can be broken by each of many messages
	connected := func(conn *nats.Conn) {
		c.failure.Store(new(error))
		c.log.Info("connected", "server", Redact(conn.ConnectedUrl()))
	}
	return []nats.Option{
		nats.ReconnectHandler(connected),
		nats.ConnectHandler(func(conn *nats.Conn) {
			if c.isWaiting.Swap(false) {
				connected(conn)
			}
		}),
		nats.DisconnectErrHandler(func(_ *nats.Conn, err error) {
			if err != nil {
				c.log.Warn("disconnected from the bus", "error", err)
			}
		}),
		nats.ReconnectErrHandler(func(conn *nats.Conn, err error) {
			if !conn.IsClosed() {
				c.noteFailure(c.explain(err))
			}
			if c.isWaiting.Load() && !isSilence(err) {
				conn.Close()
			}
		}),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) {
			if seldom.Allow() {
				c.log.Warn("the bus reports an error", "error", err)
			}
		}),
	}
}

func (c *Conn) noteFailure(err error) {
	c.failure.Store(&err)
	c.complaint.Do(func() { c.log.Warn("cannot connect to the bus; still trying", "error", err) })
}

func (c *Conn) explain(err error) error {
	_, isBadURL := errors.AsType[*url.Error](err)
	switch op, _ := errors.AsType[*net.OpError](err); {
	case err == nil:
		return nil
	case isBadURL: // its text would repeat the URL, password and all
		return errors.New("nats-url is not a URL; write it like nats://host:4222, and percent-encode any password in it")
	case errors.Is(err, nats.ErrNoServers):
		return fmt.Errorf("%w at %s", ErrUnreachable, c.url)
	case op != nil && op.Op == "dial":
		return fmt.Errorf("%w at %s (%w)", ErrUnreachable, c.url, op.Err)
	case isSilence(err):
		return fmt.Errorf("connect to %s: the port is open, but %w (%w); one with handshake_first needs --tls-first",
			c.url, ErrUnreachable, err)
	}
	return fmt.Errorf("connect to %s: %w", c.url, err)
}

// isSilence reports whether no server has had its say. A proxy with none behind it accepts, and then hangs up.
func isSilence(err error) bool {
	op, isNetwork := errors.AsType[*net.OpError](err)
	isNetwork = isNetwork && slices.Contains([]string{"dial", "read", "write"}, op.Op)
	return !errors.Is(err, nats.ErrTLS) && (isNetwork || errors.Is(err, nats.ErrNoServers) || errors.Is(err, io.EOF))
}

func reconnectDelay(attempts int) (delay time.Duration) {
	pace := backoff.NewExponentialBackOff(backoff.WithInitialInterval(50*time.Millisecond),
		backoff.WithMaxInterval(time.Second))
	for range min(max(attempts, 1), 10) {
		delay = pace.NextBackOff()
	}
	return delay
}

// Redact returns server URLs without their users, passwords and tokens.
func Redact(urls string) string {
	at := strings.LastIndexByte(urls, '@')
	if at < 0 {
		return urls
	}
	// A password may hold a comma, so nothing before the last @ is safe to show.
	return urls[at+1:]
}

// Open connects to a namespace. The caller closes the bus's connection.
func Open(c config.Connection, log *slog.Logger, extra ...nats.Option) (*bus.Bus, error) {
	conn, err := Connect(c, log, extra...)
	if err != nil {
		return nil, err
	}
	b, err := bus.New(conn, c.Namespace, c.JSDomain)
	if err != nil {
		conn.Close()
	}
	return b, err
}
