package offline

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/fragpack/fragpack/codec"
)

const spoolBatch = 4096

// spool keeps requests in a temporary file, to be read once for each contender.
// It holds payloads behind their lengths; a length of 0 ends a part.
type spool struct {
	file  *os.File
	out   *bufio.Writer
	batch codec.Encoder
	size  int64
}

func newSpool() (*spool, error) {
	f, err := os.CreateTemp("", "fragpack-compare-")
	if err != nil {
		return nil, fmt.Errorf("create a temporary file: %w", err)
	}
	return &spool{file: f, out: bufio.NewWriter(f)}, nil
}

func (s *spool) add(r codec.Request) {
	s.batch.AddRequest(&r)
	if s.batch.Len() == spoolBatch {
		s.closeBatch()
	}
}

func (s *spool) closeBatch() {
	s.write(s.batch.Bytes())
	s.batch.Reset()
}

func (s *spool) write(payload []byte) {
	// EndPart reports an error.
	_, _ = s.out.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(payload))), payload...))
	s.size += 4 + int64(len(payload))
}

func (s *spool) endPart() error {
	s.closeBatch()
	s.write(nil)
	if err := s.out.Flush(); err != nil {
		return fmt.Errorf("write the temporary file: %w", err)
	}
	return nil
}

// replay may be called from several goroutines at once.
func (s *spool) replay(ctx context.Context, visit func(*codec.Record), endPart func()) error {
	in := bufio.NewReader(io.NewSectionReader(s.file, 0, s.size))
	var records []codec.Record
	for ctx.Err() == nil {
		var size uint32
		err := binary.Read(in, binary.BigEndian, &size)
		if errors.Is(err, io.EOF) {
			return nil
		}
		payload := make([]byte, size)
		if _, readErr := io.ReadFull(in, payload); err != nil || readErr != nil {
			return fmt.Errorf("read the temporary file: %w", errors.Join(err, readErr))
		}
		if size == 0 {
			endPart()
			continue
		}
		records = codec.DecodeRequests(records[:0], payload)
		for i := range records {
			visit(&records[i])
		}
	}
	return ctx.Err()
}

func (s *spool) remove() error { return errors.Join(s.file.Close(), os.Remove(s.file.Name())) }
