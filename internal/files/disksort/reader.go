package disksort

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
)

// Reader yields a sorter's records in order.
type Reader struct {
	runs    []*run // a heap by key
	started bool
	err     error
}

// Read returns a reader from the first record on. No record may be added afterwards, but several
// goroutines may each have a reader.
func (s *Sorter) Read() *Reader {
	s.finish.Do(func() {
		last := bytes.NewBuffer(make([]byte, 0, len(s.data)))
		_ = s.writeSorted(last) // a buffer takes anything
		s.data, s.index = last.Bytes(), nil
	})
	r, start := &Reader{err: s.err}, int64(0)
	for _, end := range s.ends {
		r.runs = append(r.runs, &run{in: bufio.NewReaderSize(io.NewSectionReader(s.file, start, end-start), readBytes)})
		start = end
	}
	r.runs = append(r.runs, &run{in: bufio.NewReader(bytes.NewReader(s.data))})
	r.runs = slices.DeleteFunc(r.runs, func(next *run) bool { return !r.read(next) })
	slices.SortFunc(r.runs, func(a, b *run) int { return a.key.compare(b.key) }) // which makes a heap
	return r
}

// Next returns the next record, or io.EOF. The payload is valid until the next call.
func (r *Reader) Next() (Key, []byte, error) {
	if r.started && len(r.runs) > 0 {
		r.advance()
	}
	r.started = true
	if r.err != nil || len(r.runs) == 0 {
		return Key{}, nil, cmp.Or(r.err, io.EOF)
	}
	return r.runs[0].key, r.runs[0].payload, nil
}

func (r *Reader) read(from *run) (more bool) {
	prefix, err := from.in.Peek(prefixBytes)
	if err == nil {
		size := int(order.Uint32(prefix[16:]))
		from.key = Key{int64(order.Uint64(prefix)), int64(order.Uint64(prefix[8:]))}
		from.payload = slices.Grow(from.payload[:0], size)[:size]
		_, _ = from.in.Discard(prefixBytes) // they are buffered
		_, err = io.ReadFull(from.in, from.payload)
	}
	if err != nil && (len(prefix) > 0 || !errors.Is(err, io.EOF)) {
		r.err = cmp.Or(r.err, fmt.Errorf("read a temporary file: %s", err.Error())) // which must not pass for io.EOF
	}
	return err == nil
}

// advance moves the first run on, and lets it sink to its place in the heap.
func (r *Reader) advance() {
	if last := len(r.runs) - 1; !r.read(r.runs[0]) {
		r.runs[0], r.runs = r.runs[last], r.runs[:last]
	}
	for at, child := 0, 1; child < len(r.runs); at, child = child, 2*child+1 {
		if child+1 < len(r.runs) && r.runs[child+1].key.compare(r.runs[child].key) < 0 {
			child++
		}
		if r.runs[at].key.compare(r.runs[child].key) <= 0 {
			return
		}
		r.runs[at], r.runs[child] = r.runs[child], r.runs[at]
	}
}
