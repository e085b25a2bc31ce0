package tail

import (
	"context"
	"errors"
	"io"
	"os"
	"time"
)

// A line that is written to a pipe is not safe yet. It may lie in the pipe or in the reader's buffer when the
// reader is killed, and a pipe has no acks. So a line counts as dealt with only once the reader took it a long
// time ago, or took it a moment ago and has taken much more since.
const (
	longAgo    = 30 * time.Second
	momentAgo  = 2 * time.Second
	muchMore   = 1 << 20 // bytes
	maxMarks   = 256
	drainLimit = 5 * time.Second // for a reader that takes nothing
	// lastLook leaves a reader time to die of the signal that has ended us, as at Ctrl-C.
	lastLook = 200 * time.Millisecond
)

var errReaderGone = errors.New("the output's reader has gone; what it may have missed will be printed again next time")

// output counts what is written, and knows how much of that is safe.
type output struct {
	io.Writer
	// look is nil unless the output is a pipe. Unread is negative if the system does not tell.
	look    func() (unread int64, readerGone bool)
	written int64
	marks   []mark // oldest first
	marked  int64  // bytes written at the latest mark
	idle    time.Time
}

// mark is a consumer's place, and where in the output that is.
type mark struct {
	commit  func(context.Context) error
	written int64
	taken   time.Time // when the reader was first seen to have come this far
}

func newOutput(w io.Writer) *output {
	o := &output{Writer: w}
	if file, ok := w.(*os.File); ok {
		if info, err := file.Stat(); err == nil && info.Mode()&(os.ModeNamedPipe|os.ModeSocket) != 0 {
			o.look = func() (int64, bool) { return lookAtPipe(file, info.Mode()&os.ModeSocket != 0) }
		}
	}
	return o
}

func (o *output) Write(p []byte) (int, error) {
	n, err := o.Writer.Write(p)
	o.written += int64(n)
	return n, err
}

// mark notes the place after all that is written, and returns the latest place that has become safe, if any has.
func (o *output) mark(commit func(context.Context) error, now time.Time) (safe func(context.Context) error, err error) {
	// A filter moves the place without any output.
	if (o.written > o.marked || now.Sub(o.idle) >= longAgo) && len(o.marks) < maxMarks {
		o.marks, o.marked, o.idle = append(o.marks, mark{commit: commit, written: o.written}), o.written, now
	}
	unread, gone := int64(0), false
	if o.look != nil {
		unread, gone = o.look()
	}
	if gone {
		return nil, errReaderGone
	}
	taken := o.written - max(unread, 0)
	for i := range o.marks {
		if m := &o.marks[i]; m.taken.IsZero() && m.written <= taken {
			m.taken = now
		}
	}
	for len(o.marks) > 0 && !o.marks[0].taken.IsZero() {
		m, ago := o.marks[0], now.Sub(o.marks[0].taken)
		if o.look != nil && (ago < longAgo || unread < 0) && (ago < momentAgo || taken-m.written < muchMore) {
			break
		}
		safe, o.marks = m.commit, o.marks[1:]
	}
	return safe, nil
}

// awaitTaken reports whether the reader has taken everything, and is still there.
func (o *output) awaitTaken() bool {
	if o.look == nil {
		return true
	}
	for before, moved := int64(0), time.Now(); time.Since(moved) < drainLimit; {
		unread, _ := o.look()
		time.Sleep(lastLook)
		if _, gone := o.look(); gone || unread <= 0 {
			return !gone
		}
		if unread != before {
			before, moved = unread, time.Now()
		}
	}
	return false
}
