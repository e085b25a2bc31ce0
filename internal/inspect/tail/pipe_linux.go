package tail

import (
	"os"

	"golang.org/x/sys/unix"
)

func lookAtPipe(pipe *os.File, isSocket bool) (unread int64, readerGone bool) {
	request := uint(unix.TIOCINQ)
	if isSocket {
		request = unix.TIOCOUTQ
	}
	waiting, err := unix.IoctlGetInt(int(pipe.Fd()), request)
	if err != nil {
		waiting = -1
	}
	state := []unix.PollFd{{Fd: int32(pipe.Fd())}}
	_, _ = unix.Poll(state, 0) // after an error the next write tells
	return int64(waiting), state[0].Revents&(unix.POLLERR|unix.POLLHUP) != 0
}
