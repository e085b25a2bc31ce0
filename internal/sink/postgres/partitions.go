package postgres

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/fragpack/fragpack/codec"
)

// The events are partitioned by time, so that old ones go without a vacuum. A partition is a day in UTC, or an hour
// if events are kept so briefly that the partitions stay few. Its name says which, as these layouts do.
const (
	dayName, hourName = "events_20060102", "events_20060102_15"
	day               = 24 * time.Hour
	briefly           = 7 * day
)

// addPartitions makes sure that each of some events has one.
func (s *session) addPartitions(ctx context.Context, events []codec.Event) error {
	var hours []time.Time
	for i := range events {
		if hour := events[i].Time.UTC().Truncate(time.Hour); !slices.ContainsFunc(hours, hour.Equal) {
			hours = append(hours, hour)
		}
	}
	for _, hour := range hours {
		var exists bool
		err := s.step(ctx, "look for a partition", func(ctx context.Context) error {
			return s.conn.QueryRow(ctx, "SELECT coalesce(to_regclass($1), to_regclass($2)) IS NOT NULL",
				hour.Format(dayName), hour.Format(hourName)).Scan(&exists)
		})
		if err == nil && !exists {
			err = s.alter(ctx, "add a partition", func(ctx context.Context) error { return s.addPartition(ctx, hour) })
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *session) partitions(ctx context.Context) ([]string, error) {
	rows, _ := s.conn.Query(ctx, // whose error rows has too
		"SELECT relname FROM pg_inherits JOIN pg_class ON oid = inhrelid WHERE inhparent = 'events'::regclass")
	return pgx.CollectRows(rows, pgx.RowTo[string])
}

func (s *session) addPartition(ctx context.Context, hour time.Time) error {
	names, err := s.partitions(ctx)
	name, from, length := hour.Format(dayName), hour.Truncate(day), day
	if err != nil || slices.Contains(names, name) || slices.Contains(names, hour.Format(hourName)) {
		return err
	}
	hasHours := slices.ContainsFunc(names, func(other string) bool { return strings.HasPrefix(other, name) })
	if hasHours || (0 < s.Keep && s.Keep <= briefly) {
		name, from, length = hour.Format(hourName), hour, time.Hour
	}
	// To create it as a partition at once would wait for every query of the events.
	_, err = s.conn.Exec(ctx, fmt.Sprintf(
		"CREATE TABLE %s (LIKE events); ALTER TABLE events ATTACH PARTITION %[1]s FOR VALUES FROM ('%s') TO ('%s')",
		name, from.Format(time.RFC3339), from.Add(length).Format(time.RFC3339)))
	return err
}

// DropOld implements [sink.Session].
func (s *session) DropOld(ctx context.Context) error {
	if s.Keep == 0 {
		return nil
	}
	const mostAtOnce, lockTimeout = 50, "55P03"
	err := s.alter(ctx, "drop old events", func(ctx context.Context) error {
		names, err := s.partitions(ctx)
		names = slices.DeleteFunc(names, func(name string) bool { return !s.isOld(name) })
		if err == nil && len(names) > 0 {
			// While this waits for a long query, every other use of the events waits behind it.
			_, err = s.conn.Exec(ctx,
				"SET LOCAL lock_timeout = '500ms'; DROP TABLE "+strings.Join(names[:min(len(names), mostAtOnce)], ", "))
		}
		return err
	})
	if failure, ok := errors.AsType[*pgconn.PgError](err); ok && s.conn.PgConn().TxStatus() == 'I' {
		s.Log.Warn("could not drop old events this time", "error", failure, "in_use", failure.Code == lockTimeout)
		return nil
	}
	return err
}

func (s *session) isOld(partition string) bool {
	for layout, length := range map[string]time.Duration{dayName: day, hourName: time.Hour} {
		if from, err := time.Parse(layout, partition); err == nil {
			return time.Since(from.Add(length)) > s.Keep
		}
	}
	return false
}
