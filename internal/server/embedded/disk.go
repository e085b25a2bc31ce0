package embedded

import (
	"context"
	"time"
)

// The bus stops below the first and starts again above the second. The gap
// holds what the streams can grow by between two looks.
const (
	stopBelow   = 128 << 20
	resumeAbove = 192 << 20
	diskPoll    = 200 * time.Millisecond
)

// watchDisk keeps the server from meeting a full disk, after which it would
// refuse writes until restarted. Instead it stops in good order, so that
// producers are refused, and starts again once there is room.
func (s *Server) watchDisk(ctx context.Context) {
	ticker := time.NewTicker(diskPoll)
	defer ticker.Stop()
	for running := true; ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		free, err := s.freeBytes(s.options.StoreDir)
		switch {
		case err != nil:
		case running && (free < stopBelow || !s.current.Load().JetStreamEnabled()):
			s.log.Error("the disk is full; the bus stops until there is room",
				"data_dir", s.options.StoreDir, "free_bytes", free, "needed_bytes", resumeAbove)
			s.shutDown()
			running = false
		case !running && free > resumeAbove:
			if err := s.boot(); err != nil {
				s.log.Error("the bus could not start again", "error", err)
				continue
			}
			s.log.Info("there is room again; the bus is back")
			running = true
		}
	}
}
