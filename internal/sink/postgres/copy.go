package postgres

import (
	"bytes"
	"context"
	"encoding/binary"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/fragpack/fragpack/internal/sink"
)

// copyRows adds rows to some columns of a table. It keeps each statement short, since the other
// sinks take a long one for a sign of a freeze.
//
// The driver's CopyFrom takes each field as an interface, and the sink then needs 60% more CPU time.
func copyRows[Row any](
	ctx context.Context, s *session, table, columns string, rows []Row, encode func(*fields, *Row),
) error {
	const signature, endOfRows = "PGCOPY\n\xff\r\n\x00\x00\x00\x00\x00\x00\x00\x00\x00", math.MaxUint16
	count := uint16(strings.Count(columns, ",") + 1)
	for some := range slices.Chunk(rows, sink.BatchEvents) {
		s.copyBuf = append(s.copyBuf[:0], signature...)
		for i := range some {
			s.copyBuf = order.AppendUint16(s.copyBuf, count)
			encode(&s.copyBuf, &some[i])
		}
		_, err := s.conn.PgConn().CopyFrom(ctx, bytes.NewReader(order.AppendUint16(s.copyBuf, endOfRows)),
			"COPY "+table+" ("+columns+") FROM STDIN (FORMAT binary)")
		if err != nil {
			return err
		}
	}
	return nil
}

var order = binary.BigEndian

// fields is rows in COPY's binary format. Each method appends one field, which is null unless it is present.
type fields []byte

func (f *fields) begin(present bool, length int) bool {
	if !present {
		length = -1
	}
	*f = order.AppendUint32(*f, uint32(length))
	return present
}

func (f *fields) integer(present bool, n int) {
	if f.begin(present, 4) {
		*f = order.AppendUint32(*f, uint32(n))
	}
}

func (f *fields) bigint(present bool, n int64) {
	if f.begin(present, 8) {
		*f = order.AppendUint64(*f, uint64(n))
	}
}

func (f *fields) float(present bool, x float64) { f.bigint(present, int64(math.Float64bits(x))) }

func (f *fields) time(t time.Time) {
	const epoch = 946_684_800_000_000 // the year 2000, in Unix microseconds
	f.bigint(true, t.UnixMicro()-epoch)
}

func (f *fields) text(present bool, text string) {
	if text = escape(text); f.begin(present, len(text)) {
		*f = append(*f, text...)
	}
}

// numeric writes five digits of base 10,000, after their count, the first one's power, a sign and a scale.
func (f *fields) numeric(present bool, n uint64) {
	if f.begin(present, 18) {
		*f = append(*f, 0, 5, 0, 4, 0, 0, 0, 0)
		for power := uint64(1e16); power > 0; power /= 1e4 {
			*f = order.AppendUint16(*f, uint16(n/power%1e4))
		}
	}
}
