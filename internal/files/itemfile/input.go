package itemfile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"sync/atomic"
)

// counter counts the bytes that pass, for the line of progress.
type counter struct {
	io.Reader
	read atomic.Int64
}

func (c *counter) Read(p []byte) (int, error) {
	n, err := c.Reader.Read(p)
	c.read.Add(int64(n))
	return n, err
}

var errLongRow = fmt.Errorf("a row is longer than the limit of %d bytes; is a quote or a bracket left open?",
	maxRowBytes)

// rowBudget fails a parser that reads too far for one row.
type rowBudget struct {
	io.Reader
	spent int
}

func (b *rowBudget) Read(p []byte) (int, error) {
	if b.spent > maxRowBytes {
		return 0, errLongRow
	}
	n, err := b.Reader.Read(p[:min(len(p), sampleBytes)])
	b.spent += n
	return n, err
}

// lineReader yields the lines that are not blank.
type lineReader struct {
	in      io.Reader
	scanner *bufio.Scanner
	number  int
}

func (l *lineReader) next() ([]byte, error) {
	if l.scanner == nil {
		l.scanner = bufio.NewScanner(l.in)
		l.scanner.Buffer(nil, maxRowBytes)
	}
	for l.scanner.Scan() {
		l.number++
		if line := bytes.TrimSpace(l.scanner.Bytes()); len(line) > 0 {
			return line, nil
		}
	}
	switch err := l.scanner.Err(); {
	case err == nil:
		return nil, io.EOF
	case errors.Is(err, bufio.ErrTooLong):
		l.number++
		return nil, errLongRow
	default:
		return nil, err
	}
}
