// Package dial connects the commands to NATS, and keeps secrets out of what it reports.
package dial

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/url"
	"strings"
	"time"

	"github.com/cenkalti/backoff/v4"
	"github.com/nats-io/nats.go"
	"golang.org/x/time/rate"

	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
)

// ErrUnreachable means that nothing answered at the given addresses.
var ErrUnreachable = errors.New("no NATS server answers")

// Connect returns a connection that reconnects for ever. While it is away,
// writes fail instead of queueing: the writer knows best what to send again.
func Connect(c config.Connection, log *slog.Logger, extra ...nats.Option) (*nats.Conn, error) {
	options, err := credentials(c)
	if err != nil {
		return nil, err
	}
	overLimit := rate.NewLimiter(1, 1) // a worker that counts its spare subscriptions passes the limit many times
	options = append(options, nats.Name("fragpack"), nats.MaxReconnects(-1), nats.ReconnectBufSize(-1),
		nats.PingInterval(5*time.Second), nats.MaxPingsOutstanding(2), nats.CustomReconnectDelay(reconnectDelay),
		nats.DisconnectErrHandler(func(_ *nats.Conn, err error) {
			if err != nil {
				log.Warn("disconnected from the bus", "error", err)
			}
		}),
		nats.ReconnectHandler(func(conn *nats.Conn) { log.Info("reconnected", "server", Redact(conn.ConnectedUrl())) }),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) {
			if !errors.Is(err, nats.ErrMaxSubscriptionsExceeded) || overLimit.Allow() {
				log.Warn("the bus reports an error", "error", err)
			}
		}))
	conn, err := nats.Connect(c.URL, append(options, extra...)...)
	if err == nil {
		return conn, nil
	}
	if _, ok := errors.AsType[*url.Error](err); ok { // its text would repeat the URL, password and all
		return nil, errors.New("nats-url is not a URL; write it like nats://host:4222, and percent-encode any password in it")
	}
	if op, ok := errors.AsType[*net.OpError](err); errors.Is(err, nats.ErrNoServers) || (ok && op.Op == "dial") {
		return nil, fmt.Errorf("%w at %s", ErrUnreachable, Redact(c.URL))
	}
	return nil, fmt.Errorf("connect to %s: %w", Redact(c.URL), err)
}

func reconnectDelay(attempts int) (delay time.Duration) {
	pace := backoff.NewExponentialBackOff(backoff.WithInitialInterval(50*time.Millisecond),
		backoff.WithMaxInterval(time.Second))
	for range min(max(attempts, 1), 10) {
		delay = pace.NextBackOff()
	}
	return delay
}

func credentials(c config.Connection) (options []nats.Option, err error) {
	switch {
	case c.Creds != "":
		options = append(options, nats.UserCredentials(c.Creds))
	case c.NKey != "":
		option, err := nats.NkeyOptionFromSeed(c.NKey)
		if err != nil {
			return nil, fmt.Errorf("read the nkey file: %w", err)
		}
		options = append(options, option)
	case c.User != "" && c.Password == "": // as the nats command has it
		options = append(options, nats.Token(c.User))
	case c.User != "":
		options = append(options, nats.UserInfo(c.User, c.Password))
	case c.Token != "":
		options = append(options, nats.Token(c.Token))
	}
	if c.InboxPrefix != "" {
		options = append(options, nats.CustomInboxPrefix(c.InboxPrefix))
	}
	if c.TLSCert != "" {
		options = append(options, nats.ClientCert(c.TLSCert, c.TLSKey))
	}
	if c.TLSFirst {
		options = append(options, nats.TLSHandshakeFirst())
	}
	if c.TLSCA != "" {
		options = append(options, nats.RootCAs(c.TLSCA))
	}
	return options, nil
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
