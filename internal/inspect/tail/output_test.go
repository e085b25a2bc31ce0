package tail

import (
	"context"
	"io"
	"testing"
	"time"
)

func TestAPlaceIsSafeOnlyOnceTheReaderIsWellPastIt(t *testing.T) {
	var unread, stored int64
	o := &output{Writer: io.Discard, look: func() (int64, bool) { return unread, false }}
	now := time.Now()
	for i, step := range []struct {
		after                 time.Duration
		write, unread, stored int64
	}{
		{0, 100, 100, 0}, {time.Hour, 0, 1, 0}, // a line is still in the pipe
		{time.Second, 0, 0, 0}, {longAgo - time.Second, 0, 0, 0}, {time.Second, 0, 0, 100},
		{time.Second, 100, 0, 100}, {time.Second, muchMore, 0, 100}, {time.Second, 0, 0, 200},
		{time.Hour, 0, -1, 200}, // the system does not tell
	} {
		now, unread = now.Add(step.after), step.unread
		_, _ = o.Write(make([]byte, step.write))
		written := o.written
		if safe, _ := o.mark(func(context.Context) error { stored = written; return nil }, now); safe != nil {
			_ = safe(t.Context())
		}
		if stored != step.stored {
			t.Fatalf("after step %d the place is at byte %d, not %d", i, stored, step.stored)
		}
	}
}
