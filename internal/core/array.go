package core

import (
	"encoding/binary"

	"github.com/vmihailenco/msgpack/v5/msgpcode"

	"github.com/fragpack/fragpack/codec"
)

// ArrayHeaderBytes is what comes before the first element of a MessagePack array, here and in a [codec.Encoder].
const ArrayHeaderBytes = 5

// AppendArray appends an array of elements that are already encoded in a format.
func AppendArray(dst []byte, format codec.Format, elements [][]byte) []byte {
	if format != codec.JSON {
		dst = binary.BigEndian.AppendUint32(append(dst, msgpcode.Array32), uint32(len(elements)))
		for _, element := range elements {
			dst = append(dst, element...)
		}
		return dst
	}
	dst = append(dst, '[')
	for i, element := range elements {
		if i > 0 {
			dst = append(dst, ',')
		}
		dst = append(dst, element...)
	}
	return append(dst, ']')
}
