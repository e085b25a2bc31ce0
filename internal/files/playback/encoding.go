package playback

import (
	"encoding/binary"
	"math"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/files/itemfile"
)

// A row on disk is its file, its time, two bytes that say which fields it has, and then those.
// The codec will not do, since a row may be one that cannot be sent.
const timeBytes = 21

var order = binary.LittleEndian

// switches and numbers list a row's fields, for both directions.
func switches(row *itemfile.Row) [8]*bool {
	return [...]*bool{
		&row.Replayed, &row.Unnamed, &row.Implied, &row.SignalDBm.Set,
		&row.MinSNRDB.Set, &row.NoiseDBm.Set, &row.Class.Set, &row.MaxBins.Set,
	}
}

func numbers(row *itemfile.Row) [5]*float64 {
	return [...]*float64{&row.W, &row.F, &row.SignalDBm.Value, &row.MinSNRDB.Value, &row.NoiseDBm.Value}
}

func encodeRow(b []byte, file int, row *itemfile.Row) []byte {
	b = append(order.AppendUint32(b, uint32(file)), byte(row.Time.Origin))
	b = order.AppendUint64(order.AppendUint64(b, uint64(row.Time.Readings[0])), uint64(row.Time.Readings[1]))
	b = append(b, 0, 0, byte(row.Op))
	for i, on := range switches(row) {
		if *on {
			b[timeBytes] |= 1 << i
		}
	}
	for i, x := range numbers(row) {
		if *x != 0 {
			b[timeBytes+1] |= 1 << i
			b = order.AppendUint64(b, math.Float64bits(*x))
		}
	}
	for _, n := range [...]uint64{uint64(row.Line), uint64(row.Class.Value), uint64(row.MaxBins.Value), row.ItemSeq} {
		b = binary.AppendUvarint(b, n)
	}
	for _, text := range [...]string{row.ID, row.Cell, string(row.Reason), row.Detail} {
		b = append(binary.AppendUvarint(b, uint64(len(text))), text...)
	}
	return b
}

func decodeTime(b []byte) (file int, t itemfile.Time) {
	readings := [2]int64{int64(order.Uint64(b[5:])), int64(order.Uint64(b[13:]))}
	return int(order.Uint32(b)), itemfile.Time{Origin: itemfile.Origin(b[4]), Readings: readings}
}

func decodeRow(b []byte) (row itemfile.Row) {
	on, present := b[timeBytes], b[timeBytes+1]
	row.Op, b = codec.Op(b[timeBytes+2]), b[timeBytes+3:]
	for i, field := range switches(&row) {
		*field = on&(1<<i) != 0
	}
	for i, x := range numbers(&row) {
		if present&(1<<i) != 0 {
			*x, b = math.Float64frombits(order.Uint64(b)), b[8:]
		}
	}
	number := func() uint64 {
		n, size := binary.Uvarint(b)
		b = b[size:]
		return n
	}
	text := func() string {
		size := number()
		taken := string(b[:size])
		b = b[size:]
		return taken
	}
	row.Line, row.Class.Value, row.MaxBins.Value, row.ItemSeq = int(number()), int(number()), int(number()), number()
	row.ID, row.Cell, row.Reason, row.Detail = text(), text(), codec.Reason(text()), text()
	return row
}
