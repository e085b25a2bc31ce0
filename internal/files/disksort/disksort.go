// Package disksort sorts any number of records in bounded memory, with a temporary file.
package disksort

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"sync"
)

const (
	// RunBytes is how much is sorted in memory at a time.
	RunBytes = 16 << 20
	// readBytes is the buffer of each run while they are merged.
	readBytes = 32 << 10
	// A record is its key, the length of its payload, and the payload.
	prefixBytes = 20
)

var order = binary.LittleEndian

// Key orders records, by Major and then by Minor.
type Key struct{ Major, Minor int64 }

func (k Key) compare(other Key) int {
	if k.Major != other.Major {
		return cmp.Compare(k.Major, other.Major)
	}
	return cmp.Compare(k.Minor, other.Minor)
}

// Sorter takes records, and then yields them in order. The zero Sorter is empty, and must be closed.
type Sorter struct {
	data  []byte // the records of the run in memory
	index []entry

	file    *os.File // nil until a run has filled the memory
	written int64
	ends    []int64 // of the runs in the file
	finish  sync.Once
	err     error
}

type entry struct {
	Key
	start, end int32
}

// run is a sorted stretch of records, and the first that has not been yielded.
type run struct {
	in      *bufio.Reader
	key     Key
	payload []byte
}

// Add copies a record. Any error comes from [Reader.Next].
func (s *Sorter) Add(key Key, payload []byte) {
	start := len(s.data)
	s.data = order.AppendUint64(order.AppendUint64(s.data, uint64(key.Major)), uint64(key.Minor))
	s.data = append(order.AppendUint32(s.data, uint32(len(payload))), payload...)
	s.index = append(s.index, entry{key, int32(start), int32(len(s.data))})
	if len(s.data) >= RunBytes {
		s.err = cmp.Or(s.err, s.spill())
		s.data, s.index = s.data[:0], s.index[:0]
	}
}

func (s *Sorter) writeSorted(to io.Writer) error {
	slices.SortFunc(s.index, func(a, b entry) int { return a.compare(b.Key) })
	out := bufio.NewWriterSize(to, readBytes)
	for _, e := range s.index {
		_, _ = out.Write(s.data[e.start:e.end]) // Flush reports an error
	}
	return out.Flush()
}

func (s *Sorter) spill() (err error) {
	if s.file == nil {
		s.file, err = os.CreateTemp("", "fragpack-sort-")
	}
	if err == nil {
		err = s.writeSorted(s.file)
	}
	if err != nil {
		return fmt.Errorf("write a temporary file; TMPDIR says where: %w", err)
	}
	s.written += int64(len(s.data))
	s.ends = append(s.ends, s.written)
	return nil
}

// Close removes the temporary file, and leaves the sorter empty.
func (s *Sorter) Close() (err error) {
	if s.file != nil {
		err = errors.Join(s.file.Close(), os.Remove(s.file.Name()))
	}
	*s = Sorter{}
	return err
}
