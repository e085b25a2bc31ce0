package cli

import (
	"fmt"
	"io"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/term"

	"github.com/fragpack/fragpack/codec"
)

const (
	progressInterval = 200 * time.Millisecond
	// maxRejectedRows is how many are named. All are counted.
	maxRejectedRows = 1000
)

// Console is standard error: messages, and under them one line of progress if
// it is a terminal. It is safe for concurrent use.
type Console struct {
	accepted atomic.Bool
	out      io.Writer
	width    int // 0 unless out is a terminal

	mu       sync.Mutex
	shown    bool
	drawn    time.Time
	rejected int
}

// NewConsole returns a console that writes to out.
func NewConsole(out io.Writer) *Console {
	c := &Console{out: out, drawn: time.Now()} // so that quick work shows no progress
	if f, ok := out.(*os.File); ok && term.IsTerminal(int(f.Fd())) {
		c.width, _, _ = term.GetSize(int(f.Fd()))
		if c.width <= 0 {
			c.width = 80
		}
	}
	return c
}

// Progress replaces the line of progress, unless it did so a moment ago.
func (c *Console) Progress(line string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.width > 0 && time.Since(c.drawn) >= progressInterval {
		fmt.Fprintf(c.out, "\r\x1b[K%.*s", c.width-1, line)
		c.shown, c.drawn = true, time.Now()
	}
}

// Clear removes the line of progress.
func (c *Console) Clear() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.clear()
}

func (c *Console) clear() {
	if c.shown {
		fmt.Fprint(c.out, "\r\x1b[K")
		c.shown = false
	}
}

// Write writes a message in place of the line of progress.
func (c *Console) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.clear()
	return c.out.Write(p)
}

// Beside returns a writer to out that first removes the line of progress, for
// results that go to the same terminal.
func (c *Console) Beside(out io.Writer) io.Writer { return beside{c, out} }

type beside struct {
	console *Console
	out     io.Writer
}

func (b beside) Write(p []byte) (int, error) {
	b.console.Clear()
	return b.out.Write(p)
}

// Notice writes one line.
func (c *Console) Notice(line string) { fmt.Fprintln(c, line) }

// Reject reports a row of a file that was not packed.
func (c *Console) Reject(file string, line int, reason codec.Reason, detail string) {
	c.mu.Lock()
	c.rejected++
	count := c.rejected
	c.mu.Unlock()
	if count <= maxRejectedRows {
		fmt.Fprintf(c, "%s:%d: %s: %s\n", file, line, reason, detail)
	} else if count == maxRejectedRows+1 {
		c.Notice("further rejected rows are only counted")
	}
}

// Accept notes that some row of a file was packed.
func (c *Console) Accept() { c.accepted.Store(true) }

// Rejections returns an error if any row was rejected.
func (c *Console) Rejections() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.rejected == 0 {
		return nil
	}
	if !c.accepted.Load() {
		return fmt.Errorf("rows rejected: %d, and none was packed", c.rejected)
	}
	return fmt.Errorf("rows rejected: %d; the others were packed", c.rejected)
}
