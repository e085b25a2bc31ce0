package postgres

import (
	"context"
	"errors"
	"slices"

	"github.com/jackc/pgx/v5"
)

// Sinks share the shards by advisory locks, which end with their session. A sink writes on the connection
// that holds its locks, so one that has lost them cannot write. These are the second halves of the keys.
const (
	schemaLock = iota
	memberLock // shared by every sink, so that they can count each other
	firstShardLock
)

// A frozen sink, or one whose host has vanished, would keep its locks for hours. The others end its session.
const membersSQL = `
SELECT l.pid, l.pid = pg_backend_pid(), coalesce(a.usename = session_user AND a.wait_event_type = 'Client'
  AND a.state_change < clock_timestamp() - make_interval(secs => $3), false)
FROM pg_locks l LEFT JOIN pg_stat_activity a USING (pid)
WHERE locktype = 'advisory' AND classid = $1::int::oid AND objid = $2::int::oid AND objsubid = 2
  AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
ORDER BY 1`

// Share implements [sink.Session].
func (s *session) Share(ctx context.Context, shards int) ([]int, error) {
	err := s.step(ctx, "share the classes", func(ctx context.Context) error {
		rank, count, err := s.rank(ctx)
		if err != nil {
			return err
		}
		var held []int
		for shard := range shards {
			has, wants := slices.Contains(s.held, shard), shard%count == rank
			if has != wants {
				change := "SELECT pg_try_advisory_lock($1, $2)"
				if has {
					change = "SELECT NOT pg_advisory_unlock($1, $2)"
				}
				if err := s.conn.QueryRow(ctx, change, s.key, firstShardLock+shard).Scan(&has); err != nil {
					return err
				}
			}
			if has {
				held = append(held, shard)
			}
		}
		s.held = held
		return nil
	})
	return s.held, err
}

// rank returns this session's place among the sinks, and how many there are.
func (s *session) rank(ctx context.Context) (rank, count int, err error) {
	if !s.isMember {
		if _, err := s.conn.Exec(ctx, "SELECT pg_advisory_lock_shared($1, $2)", s.key, memberLock); err != nil {
			return 0, 0, err
		}
		s.isMember = true
	}
	type member struct {
		PID              int32
		IsThis, IsFrozen bool
	}
	rows, _ := s.conn.Query(ctx, membersSQL, s.key, memberLock, s.Silence.Seconds()) // whose error rows has too
	members, err := pgx.CollectRows(rows, pgx.RowToStructByPos[member])
	for _, m := range members {
		if m.IsFrozen && err == nil {
			s.Log.Warn("another sink has gone silent; ending its session", "backend_pid", m.PID)
			_, err = s.conn.Exec(ctx, "SELECT pg_terminate_backend($1)", m.PID)
		}
	}
	rank = slices.IndexFunc(members, func(m member) bool { return m.IsThis })
	if err == nil && rank < 0 {
		err = errors.New("the session has lost its locks; connect directly, or through a pooler in session mode")
	}
	return rank, len(members), err
}
