package cli

import (
	"bytes"
	"context"
	"io"
)

// Until returns a reader of in that ends when ctx does, after a whole line. A
// read of a pipe cannot be interrupted, so its goroutine may outlive the reader.
func Until(ctx context.Context, in io.Reader) io.Reader {
	r, w := io.Pipe()
	context.AfterFunc(ctx, func() { w.Close() })
	go func() {
		buf, held := make([]byte, 64<<10), 0
		for {
			n, err := in.Read(buf[held:])
			held += n
			whole := bytes.LastIndexByte(buf[:held], '\n') + 1
			if err != nil || (whole == 0 && held == len(buf)) {
				whole = held
			}
			if whole == 0 && err == nil {
				continue
			}
			if _, writeErr := w.Write(buf[:whole]); err != nil || writeErr != nil {
				w.CloseWithError(err)
				return
			}
			held = copy(buf, buf[whole:held])
		}
	}()
	return r
}
