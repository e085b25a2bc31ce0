// Package disksort sorts any number of records in bounded memory, with a temporary file.
package disksort

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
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
	runs    []*run // once Next is called, a heap by key
	merging bool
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

// Add copies a record. Any error comes from Next.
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
	size := int64(len(s.data))
	s.runs = append(s.runs, &run{in: bufio.NewReaderSize(io.NewSectionReader(s.file, s.written, size), readBytes)})
	s.written += size
	return nil
}

// Next returns the next record, or io.EOF. The payload is valid until the next call.
// No record may be added after the first.
func (s *Sorter) Next() (Key, []byte, error) {
	if !s.merging {
		s.startMerge()
	} else if len(s.runs) > 0 {
		s.advance()
	}
	if s.err != nil || len(s.runs) == 0 {
		return Key{}, nil, cmp.Or(s.err, io.EOF)
	}
	return s.runs[0].key, s.runs[0].payload, nil
}

func (s *Sorter) startMerge() {
	last := bytes.NewBuffer(make([]byte, 0, len(s.data)))
	_ = s.writeSorted(last) // a buffer takes anything
	s.data, s.index, s.merging = nil, nil, true
	s.runs = slices.DeleteFunc(append(s.runs, &run{in: bufio.NewReader(last)}), func(r *run) bool { return !s.read(r) })
	slices.SortFunc(s.runs, func(a, b *run) int { return a.key.compare(b.key) }) // which makes a heap
}

func (s *Sorter) read(r *run) (more bool) {
	prefix, err := r.in.Peek(prefixBytes)
	if err == nil {
		size := int(order.Uint32(prefix[16:]))
		r.key = Key{int64(order.Uint64(prefix)), int64(order.Uint64(prefix[8:]))}
		r.payload = slices.Grow(r.payload[:0], size)[:size]
		_, _ = r.in.Discard(prefixBytes) // they are buffered
		_, err = io.ReadFull(r.in, r.payload)
	}
	if err != nil && (len(prefix) > 0 || !errors.Is(err, io.EOF)) {
		s.err = cmp.Or(s.err, fmt.Errorf("read a temporary file: %s", err.Error())) // which must not pass for io.EOF
	}
	return err == nil
}

// advance moves the first run on, and lets it sink to its place in the heap.
func (s *Sorter) advance() {
	if last := len(s.runs) - 1; !s.read(s.runs[0]) {
		s.runs[0], s.runs = s.runs[last], s.runs[:last]
	}
	for at, child := 0, 1; child < len(s.runs); at, child = child, 2*child+1 {
		if child+1 < len(s.runs) && s.runs[child+1].key.compare(s.runs[child].key) < 0 {
			child++
		}
		if s.runs[at].key.compare(s.runs[child].key) <= 0 {
			return
		}
		s.runs[at], s.runs[child] = s.runs[child], s.runs[at]
	}
}

// Close removes the temporary file, and leaves the sorter empty.
func (s *Sorter) Close() (err error) {
	if s.file != nil {
		err = errors.Join(s.file.Close(), os.Remove(s.file.Name()))
	}
	*s = Sorter{}
	return err
}
