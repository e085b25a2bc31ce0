package postgres

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/jackc/pgx/v5/pgtype/zeronull"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/sink"
)

// Write implements [sink.Session].
func (s *session) Write(ctx context.Context, b *sink.Batch) error {
	if err := s.addPartitions(ctx, b.Events); err != nil {
		return err
	}
	return s.transact(ctx, "write a batch", func(ctx context.Context) error { return s.apply(ctx, b) })
}

func (s *session) apply(ctx context.Context, b *sink.Batch) error {
	for _, write := range []func(context.Context, *sink.Batch) error{
		s.movePositions, s.addGaps, s.addEvents, s.rebuildLive, s.changeLive, s.addUsage,
	} {
		if err := write(ctx, b); err != nil {
			return err
		}
	}
	return nil
}

// column returns one field of some rows, to be sent as an array.
func column[Row, Field any](rows []Row, field func(*Row) Field) []Field {
	fields := make([]Field, len(rows))
	for i := range rows {
		fields[i] = field(&rows[i])
	}
	return fields
}

func numbers(classes []core.Class) []int32 {
	return column(classes, func(c *core.Class) int32 { return int32(*c) })
}

const moveSQL = `
WITH moves (class, seq, time, through, stale, was) AS (
  SELECT * FROM unnest($1::int[], $2::bigint[], $3::timestamptz[], $4::timestamptz[], $5::bool[], $6::bigint[])
), moved AS (
  UPDATE positions p SET (seq, time, through, stale) = (m.seq, m.time, m.through, m.stale)
  FROM moves m WHERE p.class = m.class AND p.seq = m.was RETURNING p.class
), added AS (
  INSERT INTO positions SELECT class, seq, time, through, stale FROM moves
  WHERE was = 0 AND class NOT IN (SELECT class FROM moved) RETURNING class
)
SELECT (SELECT count(*) FROM moved) + (SELECT count(*) FROM added)`

// movePositions is also a fence, in case the locks have failed or somebody has edited the table.
func (s *session) movePositions(ctx context.Context, b *sink.Batch) error {
	var moved int
	err := s.conn.QueryRow(ctx, moveSQL,
		column(b.Moves, func(m *sink.Move) int32 { return int32(m.Class) }),
		column(b.Moves, func(m *sink.Move) uint64 { return m.Seq }),
		column(b.Moves, func(m *sink.Move) zeronull.Timestamptz { return zeronull.Timestamptz(m.Time) }),
		column(b.Moves, func(m *sink.Move) zeronull.Timestamptz { return zeronull.Timestamptz(m.Through) }),
		column(b.Moves, func(m *sink.Move) bool { return m.Stale }),
		column(b.Moves, func(m *sink.Move) uint64 { return m.Was }),
	).Scan(&moved)
	if err == nil && moved != len(b.Moves) {
		return errors.New("somebody else has moved the positions")
	}
	return err
}

const retractSQL = `
WITH gone AS (
  DELETE FROM events WHERE (class = $1 OR (class IS NULL AND $1::int IS NULL)) AND seq >= $2 RETURNING *
), kept AS (
  INSERT INTO lost_events SELECT * FROM gone
), counts AS (
  SELECT date_trunc('minute', time) AS minute, cell, class,
    count(*) FILTER (WHERE kind = 'assigned') AS assignments, count(*) FILTER (WHERE reason = 'blocked') AS blocks,
    count(*) FILTER (WHERE bin <> from_bin) AS moves, count(*) FILTER (WHERE cause = 'expired') AS expiries,
    count(*) FILTER (WHERE cause = 'dropped') AS drops
  FROM gone GROUP BY 1, 2, 3
)
UPDATE usage u SET (assignments, blocks, moves, expiries, drops) =
  (u.assignments - c.assignments, u.blocks - c.blocks, u.moves - c.moves, u.expiries - c.expiries, u.drops - c.drops)
FROM counts c WHERE (u.minute, u.cell, u.class) = (c.minute, c.cell, c.class)`

func (s *session) addGaps(ctx context.Context, b *sink.Batch) error {
	var statements pgx.Batch
	for _, gap := range b.Gaps {
		class := pgtype.Int4{Int32: int32(gap.Class), Valid: gap.Class != core.Invalid}
		statements.Queue("INSERT INTO gaps (class, first_seq, last_seq, cause, since) VALUES ($1, $2, $3, $4, $5)",
			class, gap.From, gap.To, string(gap.Cause), zeronull.Timestamptz(gap.Since))
		if gap.Cause == sink.Rewind {
			statements.Queue(retractSQL, class, gap.From)
		}
	}
	if statements.Len() == 0 {
		return nil
	}
	return s.conn.SendBatch(ctx, &statements).Close()
}

// addEvents gives a row the keys that the event has as a message.
func (s *session) addEvents(ctx context.Context, b *sink.Batch) error {
	const columns = "time, kind, seq, cell, id, class, bin, from_bin, w, f, cause, reason, detail, arrival, index, " +
		"max_bins, expires_ms, at_ms, op, ref, item_seq"
	return copyRows(ctx, s, "events", columns, b.Events, func(f *fields, e *codec.Event) {
		isRejected := e.Kind == codec.Rejected
		f.time(e.Time)
		f.text(true, string(e.Kind))
		f.bigint(true, int64(e.Seq))
		f.text(true, e.Cell)
		f.text(true, e.ID)
		f.integer(e.Class.Set, e.Class.Value)
		f.integer(!isRejected || e.HasBin, e.Bin)
		f.integer(e.Kind == codec.Updated, e.FromBin)
		f.float(e.W != 0, e.W)
		f.float(e.F != 0, e.F)
		f.text(e.Cause != "", string(e.Cause))
		f.text(isRejected, string(e.Reason))
		f.text(isRejected, e.Detail)
		f.bigint(isRejected, int64(e.Arrival))
		f.integer(isRejected, e.Index)
		f.bigint(e.MaxBins.Set, int64(e.MaxBins.Value))
		f.bigint(e.ExpiresMs != 0, e.ExpiresMs)
		f.bigint(e.AtMs != 0, e.AtMs)
		f.text(e.Op != codec.Assign, e.Op.String())
		f.numeric(e.Ref != 0, e.Ref)
		f.numeric(e.ItemSeq != 0, e.ItemSeq)
	})
}

func (s *session) addLive(ctx context.Context, items []sink.Item) error {
	return copyRows(ctx, s, "live", "cell, id, class, bin, w, f", items, func(f *fields, it *sink.Item) {
		f.text(true, it.Cell)
		f.text(true, it.ID)
		f.integer(true, int(it.Class))
		f.integer(true, it.Bin)
		f.float(true, it.W)
		f.float(true, it.F)
	})
}

func (s *session) rebuildLive(ctx context.Context, b *sink.Batch) error {
	if len(b.Rebuilt) == 0 {
		return nil
	}
	if _, err := s.conn.Exec(ctx, "DELETE FROM live WHERE class = ANY ($1)", numbers(b.Rebuilt)); err != nil {
		return err
	}
	return s.addLive(ctx, b.Snapshot)
}

// These look each key up in the index. For a join, the planner may choose to read the whole table for each batch.
const (
	removeSQL = `DELETE FROM live WHERE ctid = ANY (ARRAY(
		SELECT (SELECT ctid FROM live l WHERE (l.cell, l.id, l.class) = (n.cell, n.id, n.class))
		FROM unnest($1::text[], $2::text[], $3::int[]) n (cell, id, class)))`
	changeSQL = `INSERT INTO live
		SELECT * FROM unnest($1::text[], $2::text[], $3::int[], $4::int[], $5::float8[], $6::float8[])
		ON CONFLICT (cell, id, class) DO UPDATE SET (bin, w, f) = (excluded.bin, excluded.w, excluded.f)`
)

func (s *session) changeLive(ctx context.Context, b *sink.Batch) (err error) {
	cell := func(it *sink.Item) string { return escape(it.Cell) }
	id := func(it *sink.Item) string { return escape(it.ID) }
	class := func(it *sink.Item) int32 { return int32(it.Class) }
	if items := b.Removed; len(items) > 0 {
		_, err = s.conn.Exec(ctx, removeSQL, column(items, cell), column(items, id), column(items, class))
	}
	if items := b.Changed; len(items) > 0 && err == nil {
		_, err = s.conn.Exec(ctx, changeSQL, column(items, cell), column(items, id), column(items, class),
			column(items, func(it *sink.Item) int { return it.Bin }),
			column(items, func(it *sink.Item) float64 { return it.W }),
			column(items, func(it *sink.Item) float64 { return it.F }))
	}
	if err != nil {
		return err
	}
	return s.addLive(ctx, b.Added)
}

const usageSQL = `
INSERT INTO usage AS u
SELECT generate_series(first, last, '1 minute'), cell, class,
  CASE WHEN known THEN users END, CASE WHEN known THEN channels END, assignments, blocks, moves, expiries, drops
FROM unnest($1::timestamptz[], $2::timestamptz[], $3::text[], $4::int[], $5::bool[], $6::int[], $7::int[],
  $8::int[], $9::int[], $10::int[], $11::int[], $12::int[])
  n (first, last, cell, class, known, users, channels, assignments, blocks, moves, expiries, drops)
ON CONFLICT (minute, cell, class) DO UPDATE
SET (peak_users, peak_channels, assignments, blocks, moves, expiries, drops) = (
  greatest(u.peak_users, excluded.peak_users), greatest(u.peak_channels, excluded.peak_channels),
  u.assignments + excluded.assignments, u.blocks + excluded.blocks,
  u.moves + excluded.moves, u.expiries + excluded.expiries, u.drops + excluded.drops)`

func (s *session) addUsage(ctx context.Context, b *sink.Batch) error {
	if len(b.Usage) == 0 {
		return nil
	}
	count := func(field func(*sink.Usage) int) []int { return column(b.Usage, field) }
	_, err := s.conn.Exec(ctx, usageSQL,
		column(b.Usage, func(u *sink.Usage) time.Time { return u.First }),
		column(b.Usage, func(u *sink.Usage) time.Time { return u.Last }),
		column(b.Usage, func(u *sink.Usage) string { return escape(u.Cell) }),
		count(func(u *sink.Usage) int { return int(u.Class) }),
		column(b.Usage, func(u *sink.Usage) bool { return u.Known }),
		count(func(u *sink.Usage) int { return u.Users }), count(func(u *sink.Usage) int { return u.Channels }),
		count(func(u *sink.Usage) int { return u.Assignments }), count(func(u *sink.Usage) int { return u.Blocks }),
		count(func(u *sink.Usage) int { return u.Moves }), count(func(u *sink.Usage) int { return u.Expiries }),
		count(func(u *sink.Usage) int { return u.Drops }))
	return err
}
