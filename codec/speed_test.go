package codec_test

import (
	"fmt"
	"testing"

	"github.com/fragpack/fragpack/codec"
)

// BenchmarkDecodeRequests decodes a thousand radio users with exact keys.
func BenchmarkDecodeRequests(b *testing.B) {
	for name, format := range map[string]codec.Format{"json": codec.JSON, "msgpack": codec.MessagePack} {
		payload := codec.NewEncoder(format)
		for i := range 1000 {
			payload.AddRequest(&codec.Request{
				ID: fmt.Sprintf("user-%011d", i), Cell: "north",
				SignalDBm: codec.Some(-90.5 - float64(i)/70), MinSNRDB: codec.Some(-14.0), Ref: uint64(i + 1),
			})
		}
		b.Run(name, func(b *testing.B) {
			var records []codec.Record
			for data := payload.Bytes(); b.Loop(); {
				records = codec.DecodeRequests(records[:0], data)
			}
		})
	}
}
