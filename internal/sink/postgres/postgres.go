// Package postgres is a sink's database in PostgreSQL.
package postgres

import (
	"cmp"
	"context"
	_ "embed" // for the schema
	"errors"
	"fmt"
	"hash/fnv"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype/zeronull"

	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/sink"
)

const (
	version = 1
	// timeout ends a step on a connection that has gone silent. It outlasts the rebuilding of the largest class.
	timeout = 5 * time.Minute
)

//go:embed schema.sql
var schemaSQL string

// Database says where a sink's tables are.
type Database struct {
	Namespace, Schema string
	Keep              time.Duration // the events; 0 is for ever
	// Silence is how long a sink may send nothing before the others take it to be frozen.
	Silence time.Duration
	Log     *slog.Logger

	url, name string
}

// At reads a URL, or libpq's other form. What it leaves out comes from libpq's variables and files.
func At(url string) (*Database, error) {
	config, err := parse(url)
	if err != nil {
		return nil, err
	}
	return &Database{url: url, name: cmp.Or(config.Database, config.User), Silence: 20 * time.Second}, nil
}

func parse(url string) (*pgx.ConnConfig, error) {
	config, err := pgx.ParseConfig(url)
	// The parser's error may quote the URL. A password with a stray delimiter ends up in another field.
	if err != nil || strings.Contains(config.Host+config.Database, "@") {
		return nil, errors.New("postgres is not a URL, or names a file that cannot be read; " +
			"write it like postgres://user@host:5432/database, and percent-encode any password in it")
	}
	config.ConnectTimeout = cmp.Or(config.ConnectTimeout, 10*time.Second)
	config.RuntimeParams["application_name"] = cmp.Or(config.RuntimeParams["application_name"], "fragpack sink")
	config.RuntimeParams["client_encoding"] = "UTF8"
	return config, nil
}

// Name returns the name of the database.
func (d *Database) Name() string { return d.name }

type session struct {
	*Database
	conn *pgx.Conn
	key  int32 // the first half of each of this schema's advisory locks

	copyBuf  fields
	isMember bool
	held     []int
}

// Connect opens a session.
func (d *Database) Connect(ctx context.Context) (sink.Session, error) {
	config, err := parse(d.url) // which reads the files of passwords and certificates again
	if err != nil {
		return nil, err
	}
	conn, err := pgx.ConnectConfig(ctx, config)
	if err != nil {
		return nil, explain(err)
	}
	hash := fnv.New32a()
	hash.Write([]byte("fragpack " + d.Schema))
	s := &session{Database: d, conn: conn, key: int32(hash.Sum32() >> 1)}
	if encoding := conn.PgConn().ParameterStatus("server_encoding"); encoding != "UTF8" && encoding != "SQL_ASCII" {
		s.Close()
		return nil, fmt.Errorf("%w: its encoding is %s, and ids need UTF8", sink.ErrRefused, encoding)
	}
	// Every statement is meant for an index, but a plan that was made while a table was small would scan all of it.
	err = s.step(ctx, "set up the session", func(ctx context.Context) error {
		_, err := conn.Exec(ctx, "SET plan_cache_mode = force_custom_plan; SET enable_seqscan = off; SET jit = off; "+
			"SET default_transaction_isolation = 'read committed'; SET search_path = "+pgx.Identifier{d.Schema}.Sanitize())
		return err
	})
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// explain marks the errors that trying again cannot end.
func explain(err error) error {
	const badLogin, noDatabase, notAllowed = "28", "3D", "42" // classes of SQLSTATE
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok &&
		slices.Contains([]string{badLogin, noDatabase, notAllowed}, refusal.Code[:min(2, len(refusal.Code))]) {
		return fmt.Errorf("%w: %w", sink.ErrRefused, refusal)
	}
	return err
}

func (s *session) step(ctx context.Context, what string, do func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	if err := do(ctx); err != nil {
		return fmt.Errorf("%s in schema %q: %w", what, s.Schema, explain(err))
	}
	return nil
}

// transact is step in a transaction.
func (s *session) transact(ctx context.Context, what string, do func(context.Context) error) error {
	return s.step(ctx, what, func(ctx context.Context) error {
		return pgx.BeginFunc(ctx, s.conn, func(pgx.Tx) error { return do(ctx) })
	})
}

// alter is transact for changes of the schema, which only one sink may make at a time.
func (s *session) alter(ctx context.Context, what string, do func(context.Context) error) error {
	return s.transact(ctx, what, func(ctx context.Context) error {
		if _, err := s.conn.Exec(ctx, "SELECT pg_advisory_xact_lock($1, $2)", s.key, schemaLock); err != nil {
			return err
		}
		return do(ctx)
	})
}

// Close implements [sink.Session].
func (s *session) Close() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = s.conn.Close(ctx) // the socket is closed in any case
}

// Start implements [sink.Session].
func (s *session) Start(ctx context.Context, first func() (*sink.Batch, error)) error {
	return s.alter(ctx, "set up the tables", func(ctx context.Context) error {
		var hasSchema, hasTables bool
		err := s.conn.QueryRow(ctx, `SELECT EXISTS (SELECT FROM pg_namespace WHERE nspname = $1),
			EXISTS (SELECT FROM pg_tables WHERE schemaname = $1 AND tablename = 'version')`, s.Schema,
		).Scan(&hasSchema, &hasTables)
		if err != nil {
			return err
		}
		if hasTables {
			return s.checkVersion(ctx)
		}
		create := schemaSQL
		if !hasSchema { // an administrator may have made it, for a role that cannot
			create = "CREATE SCHEMA " + pgx.Identifier{s.Schema}.Sanitize() + ";\n" + create
		}
		b, err := first()
		if err == nil {
			_, err = s.conn.Exec(ctx, create)
		}
		if err == nil {
			_, err = s.conn.Exec(ctx, "INSERT INTO version VALUES ($1, $2)", version, s.Namespace)
		}
		if err != nil || b == nil {
			return err
		}
		return s.apply(ctx, b)
	})
}

func (s *session) checkVersion(ctx context.Context) error {
	var stored int
	var namespace string
	switch err := s.conn.QueryRow(ctx, "SELECT version, namespace FROM version").Scan(&stored, &namespace); {
	case err != nil:
		return err
	case stored > version:
		return fmt.Errorf("%w: the tables are of version %d, from a later release; upgrade the sink", sink.ErrRefused, stored)
	case namespace != s.Namespace:
		return fmt.Errorf("%w: the tables are those of namespace %q; choose another --schema", sink.ErrRefused, namespace)
	}
	return nil
}

// Positions implements [sink.Session].
func (s *session) Positions(ctx context.Context) (all []sink.Position, err error) {
	err = s.step(ctx, "read the positions", func(ctx context.Context) (err error) {
		rows, _ := s.conn.Query(ctx, "SELECT class, seq, time, through, stale FROM positions") // whose error rows has too
		all, err = pgx.CollectRows(rows, func(row pgx.CollectableRow) (p sink.Position, err error) {
			err = row.Scan((*int32)(&p.Class), &p.Seq,
				(*zeronull.Timestamptz)(&p.Time), (*zeronull.Timestamptz)(&p.Through), &p.Stale)
			return p, err
		})
		return err
	})
	return all, err
}

// Occupancy implements [sink.Session].
func (s *session) Occupancy(
	ctx context.Context, classes []core.Class, visit func(class core.Class, cell string, bin, items int),
) error {
	return s.step(ctx, "read the live items", func(ctx context.Context) error {
		rows, err := s.conn.Query(ctx,
			"SELECT class, cell, bin, count(*) FROM live WHERE class = ANY ($1) GROUP BY 1, 2, 3", numbers(classes))
		if err != nil {
			return err
		}
		defer rows.Close()
		for rows.Next() {
			var class, bin, items int
			var cell string
			if err := rows.Scan(&class, &cell, &bin, &items); err != nil {
				return err
			}
			visit(core.Class(class), unescape(cell), bin, items)
		}
		return rows.Err()
	})
}
