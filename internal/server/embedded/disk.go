package embedded

import (
	"context"
	"time"

	"github.com/fragpack/fragpack/config"
)

// A server that meets a full disk refuses writes until it is restarted, so this one never
// does. It first closes to other processes. Its own worker goes on, since only that can trim.
const (
	closeBelow = 128 << 20
	openAbove  = 192 << 20
	// A closed bus stops once the room is under stopBelow, and under half of what it started with.
	stopBelow  = 48 << 20
	leastRoom  = 4 << 20
	diskPoll   = 200 * time.Millisecond
	howToClear = "free some space, or restart with a --retention that fits, such as 50MiB; the live items stay"
)

// Room returns what the streams may still grow by, or 0 if that is not known.
func (s *Server) Room() config.Size {
	free, err := s.freeBytes(s.options.StoreDir)
	if err != nil {
		return 0
	}
	return config.Size(max(free, closeBelow+1) - closeBelow)
}

// bootWith starts the server, closed if the disk is nearly full.
func (s *Server) bootWith(free uint64, closed bool) error {
	s.options.DontListen, s.bootRoom = closed, free
	if closed {
		s.log.Error("the disk is nearly full, so the bus takes no connection until there is room; "+howToClear,
			"data_dir", s.options.StoreDir, "free_bytes", free, "needed_bytes", openAbove)
	}
	return s.boot()
}

// watchDisk closes, stops and opens the bus as the room on its disk changes.
func (s *Server) watchDisk(ctx context.Context) {
	ticker := time.NewTicker(diskPoll)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		free, err := s.freeBytes(s.options.StoreDir)
		if err == nil {
			err = s.adapt(free)
			if err != nil {
				s.log.Error("the bus could not start again", "error", err)
			}
		}
	}
}

func (s *Server) adapt(free uint64) error {
	server, closed := s.current.Load(), s.options.DontListen
	running := server.Running()
	switch {
	case running && (free < min(stopBelow, s.bootRoom/2) || !server.JetStreamEnabled()):
		s.log.Error("the disk is full, so the bus stops; "+howToClear, "data_dir", s.options.StoreDir, "free_bytes", free)
		s.shutDown()
	case (closed || !running) && free > openAbove:
		s.log.Info("there is room again; the bus opens")
		s.shutDown()
		return s.bootWith(free, false)
	case running && !closed && free < closeBelow, !running && free > 2*stopBelow:
		s.shutDown()
		return s.bootWith(free, true)
	}
	return nil
}
