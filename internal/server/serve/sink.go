package serve

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"regexp"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/cursor"
	"github.com/fragpack/fragpack/internal/broker/dial"
	"github.com/fragpack/fragpack/internal/server/dashboard"
	"github.com/fragpack/fragpack/internal/sink"
	"github.com/fragpack/fragpack/internal/sink/postgres"
)

// SinkSettings is everything that `packworker sink` takes.
type SinkSettings struct {
	Connection config.Connection
	config.Sink
	Since       time.Time
	AnyHTTPPort bool
}

// Database returns the database that the settings name, and completes the sink's name.
func (s *SinkSettings) Database(log *slog.Logger) (*postgres.Database, error) {
	const maxSchemaBytes = 63 // PostgreSQL would cut a longer name short
	db, err := postgres.At(s.Postgres)
	if err != nil {
		return nil, err
	}
	db.Namespace, db.Schema = s.Connection.Namespace, cmp.Or(s.Schema, s.Connection.Namespace)
	db.Keep, db.Log = time.Duration(s.Keep), log
	s.Name = cmp.Or(s.Name, regexp.MustCompile(`[^\w-]`).ReplaceAllString(db.Name()+"-"+db.Schema, "_"))
	switch {
	case len(db.Schema) > maxSchemaBytes:
		return nil, fmt.Errorf("a schema's name has up to %d bytes; give a shorter --schema", maxSchemaBytes)
	case s.Since.After(time.Now()):
		return nil, errors.New("--since must not be in the future")
	case cursor.CheckName(s.Name) != nil:
		return nil, fmt.Errorf("sink-name is %q: %w", s.Name, cursor.CheckName(s.Name))
	}
	return db, nil
}

// RunSink keeps a database's tables until ctx ends.
func RunSink(ctx context.Context, s SinkSettings, db *postgres.Database, log *slog.Logger) error {
	listener, err := listenHTTP(ctx, s.HTTP, s.AnyHTTPPort)
	if err != nil {
		return err
	}
	if listener != nil {
		defer listener.Close()
	}
	defer onHangUp(func() {})()
	conn, err := dial.Await(s.Connection, log)
	if err != nil {
		return err
	}
	defer conn.Close()
	b, err := bus.New(conn.Conn, s.Connection.Namespace, s.Connection.JSDomain)
	if err != nil {
		return err
	}
	registry := newRegistry()
	keeper, err := sink.New(b, sink.Options{
		Connect: db.Connect, Name: s.Name, Since: s.Since, Log: log, Metrics: registry,
	})
	if err != nil {
		return err
	}
	group, ctx := errgroup.WithContext(ctx)
	if listener != nil {
		log.Info("listening", "metrics", "http://"+listener.Addr().String()+"/metrics")
		ready := func() error { return cmp.Or(conn.Err(), keeper.Ready()) }
		group.Go(func() error { return dashboard.ServeProbes(ctx, listener, ready, registry) })
	}
	group.Go(func() error { return orRefusal(conn, keeper.Run(ctx)) })
	return group.Wait()
}
