package files

import (
	"bytes"
	"context"
	"errors"
	"io"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/files/disksort"
)

const spoolBatch = 4096

// spool keeps requests in their order, to be read once for each contender. An empty payload ends a part.
type spool struct {
	disksort.Sorter
	batch    codec.Encoder
	payloads int64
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
	s.Add(disksort.Key{Major: s.payloads}, payload)
	s.payloads++
}

func (s *spool) endPart() {
	s.closeBatch()
	s.write(nil)
}

// replay may be called from several goroutines at once.
func (s *spool) replay(ctx context.Context, visit func(*codec.Record), endPart func()) error {
	var records []codec.Record
	for in := s.Read(); ctx.Err() == nil; {
		switch _, payload, err := in.Next(); {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return err
		case len(payload) == 0:
			endPart()
		default:
			records = codec.DecodeRequests(records[:0], bytes.Clone(payload)) // their texts may outlive it
			for i := range records {
				visit(&records[i])
			}
		}
	}
	return ctx.Err()
}
