package frame

import (
	"encoding/binary"
	"math"

	"github.com/fragpack/fragpack/internal/core"
)

const positionBytes = 20

var order = binary.LittleEndian

func appendPosition(b []byte, p core.Position) []byte {
	return order.AppendUint32(order.AppendUint64(order.AppendUint64(b, uint64(p.Stamp)), p.Arrival), p.Index)
}

func appendText[T string | []byte](b []byte, text T) []byte {
	return append(binary.AppendUvarint(b, uint64(len(text))), text...)
}

func appendFloats(b []byte, w, f float64) []byte {
	return order.AppendUint64(order.AppendUint64(b, math.Float64bits(w)), math.Float64bits(f))
}

// cursor reads fields from the front of some data. Past the end it reads
// zeros, and remembers that it did.
type cursor struct {
	data  string
	short bool
}

func (c *cursor) take(n uint64) string {
	if n > uint64(len(c.data)) {
		c.data, c.short = "", true
		return "\x00\x00\x00\x00\x00\x00\x00\x00"
	}
	taken := c.data[:n]
	c.data = c.data[n:]
	return taken
}

func (c *cursor) byte() byte     { return c.take(1)[0] }
func (c *cursor) uint32() uint32 { return order.Uint32([]byte(c.take(4))) }
func (c *cursor) uint64() uint64 { return order.Uint64([]byte(c.take(8))) }
func (c *cursor) float() float64 { return math.Float64frombits(c.uint64()) }
func (c *cursor) text() string   { return c.take(c.varint()) }

func (c *cursor) varint() (n uint64) {
	for shift := 0; ; shift += 7 {
		b := c.byte()
		n |= uint64(b&0x7f) << shift
		if b < 0x80 {
			return n
		}
	}
}

func (c *cursor) position() core.Position {
	return core.Position{Stamp: int64(c.uint64()), Arrival: c.uint64(), Index: c.uint32()}
}

func (c *cursor) err() error {
	if c.short {
		return core.ErrDamaged
	}
	return nil
}
