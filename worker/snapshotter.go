package worker

import (
	"context"
	"errors"
	"time"

	"github.com/fragpack/fragpack/internal/broker/membership"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core/frame"
)

const (
	// leastReplay is how many events a recovery may always be left to replay.
	leastReplay = 100_000
	// A class rests this many times as long as its last snapshot took.
	restFactor = 2
	leastRest  = 500 * time.Millisecond
)

// snapshotter takes a class's snapshots without stalling it. The items are
// copied a few at a time between frames, and stored by another goroutine.
type snapshotter struct {
	last      store.Snapshot // the newest one that is stored
	asked     bool           // trimming waits for a snapshot
	notBefore time.Time

	taking *frame.Snapshot // nil unless one is under way
	began  time.Time
	scan   pacedScan
	saved  chan error // nil unless it is being stored
	cancel context.CancelFunc
	held   <-chan struct{}
}

// lockIfDue returns the channel to send on to begin a snapshot, or nil if none is due.
// A worker takes one snapshot at a time, which bounds the memory that they use.
func (s *snapshotter) lockIfDue(p *packer) chan<- struct{} {
	// A snapshot is due when replaying the log would cost more than loading one. Other
	// classes' frames add to that cost, because a recovery must read past them.
	debt := p.state.Seq - s.last.Seq + 2*(p.events.eventStreamSeq-s.last.StreamSeq)
	due := s.asked || debt >= uint64(max(leastReplay, s.last.Items))
	if !due || s.taking != nil || p.readers.making != nil || p.state.Seq == 0 || len(p.useless) > 0 || time.Now().Before(s.notBefore) {
		return nil
	}
	return p.epoch.snapshotLock
}

// begin must be called between commits, when all of the state is in the log.
func (s *snapshotter) begin(p *packer) {
	s.held, s.began = p.epoch.snapshotLock, time.Now()
	s.taking = frame.NewSnapshot(frame.Point{Seq: p.state.Seq, Position: p.state.Position, StreamSeq: p.events.eventStreamSeq}, p.store.FrameBytes())
	s.scan.start(p.state, s.taking)
}

// scanning returns a ready channel while there are items to copy.
func (s *snapshotter) scanning() <-chan struct{} {
	if s.taking == nil || s.saved != nil {
		return nil
	}
	return always
}

func (s *snapshotter) step(ctx context.Context, p *packer) {
	if !s.scan.step(p.state) {
		return
	}
	ctx, cancel := context.WithCancel(ctx)
	saved, snapshot := make(chan error, 1), s.taking
	s.saved, s.cancel = saved, cancel
	go func() { saved <- p.store.SaveSnapshot(ctx, p.class, snapshot, p.epoch.settings.TrimDelay) }()
}

func (s *snapshotter) end(p *packer, err error) {
	if err != nil {
		p.epoch.metrics.snapshotFaults.Inc()
		p.log.Warn("could not store a snapshot; the log stays until one is", "error", err)
	} else {
		s.last, s.asked = store.Snapshot{Point: s.taking.Point, Items: s.taking.Items}, false
	}
	s.notBefore = time.Now().Add(max(leastRest, restFactor*time.Since(s.began)))
	if errors.Is(err, store.ErrNoRoom) {
		s.notBefore = time.Now().Add(complaintInterval)
		if p.logFull { // then no trimming can come
			p.set(membership.Stopped, err)
		}
	}
	s.cancel()
	s.taking, s.saved = nil, nil
	<-s.held
}

// abandon gives up a snapshot that is under way.
func (s *snapshotter) abandon() {
	if s.saved != nil {
		s.cancel()
		_ = <-s.saved //nolint:staticcheck // Only its end matters.
	}
	if s.taking != nil {
		<-s.held
	}
}
