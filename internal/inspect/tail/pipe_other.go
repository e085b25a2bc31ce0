//go:build !linux

package tail

import "os"

func lookAtPipe(*os.File, bool) (unread int64, readerGone bool) { return -1, false }
