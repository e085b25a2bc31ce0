// Package snapshotter takes a class's snapshots without stalling it, and loads them again.
// The items are copied a few at a time between frames, and written by another goroutine.
package snapshotter

import (
	"context"
	"errors"
	"time"

	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/core/frame"
)

const (
	// leastReplay is how many events a recovery may always be left to replay.
	leastReplay = 100_000
	// A class rests this many times as long as its last snapshot took, and so does the copying after each step.
	restFactor = 2
	leastRest  = 500 * time.Millisecond
	// noRoomRest is long, since only an operator can make room.
	noRoomRest = 10 * time.Second
)

// Turn lets a worker take one snapshot at a time, which bounds the memory that they use.
// It holds a token while one is under way.
type Turn chan struct{}

// NewTurn returns the turn that a worker's classes share.
func NewTurn() Turn { return make(Turn, 1) }

// Snapshotter looks after one class's snapshots. It is not safe for concurrent use.
type Snapshotter struct {
	store     *store.Store
	class     core.Class
	turn      Turn
	syncDelay time.Duration

	last       store.Snapshot   // the newest one that is stored
	passedOver []store.Snapshot // by Load, and still listed; newest first
	wanted     bool
	rested     <-chan time.Time // nil unless the class rests after a snapshot
	watch      *watch

	taking  *frame.Snapshot // nil unless one is under way
	began   time.Time
	stepDue <-chan time.Time // nil unless it is being copied
	saved   chan error       // nil unless it is being written
	cancel  context.CancelFunc
}

// New returns a snapshotter, on which Abandon must be called in the end. SyncDelay
// is how long the bus may take to bring a write to its disk.
func New(s *store.Store, class core.Class, turn Turn, syncDelay time.Duration) *Snapshotter {
	return &Snapshotter{
		store: s, class: class, turn: turn, syncDelay: syncDelay, watch: &watch{lost: make(chan struct{}, 1)},
	}
}

// Want makes a snapshot due, as when trimming waits for one.
func (s *Snapshotter) Want() { s.wanted = true }

// Lost gives a token when the [Guard] has found a snapshot gone. Want must then be called.
func (s *Snapshotter) Lost() <-chan struct{} { return s.watch.lost }

// Rested gives a token when the rest after a snapshot is over. EndRest must then be called.
func (s *Snapshotter) Rested() <-chan time.Time { return s.rested }

// EndRest lets a snapshot be due again, such as one that has failed.
func (s *Snapshotter) EndRest() { s.rested = nil }

// TurnIfDue returns the channel to send on before Begin, or nil if no snapshot is due
// for a log that ends at the given point.
func (s *Snapshotter) TurnIfDue(end frame.Point) chan<- struct{} {
	// A snapshot is due when replaying the log would cost more than loading one. Other
	// classes' frames add to that cost, because a recovery must read past them.
	debt := end.Seq - s.last.Seq + 2*(end.StreamSeq-s.last.StreamSeq)
	due := s.wanted || debt >= uint64(max(leastReplay, s.last.Items))
	if !due || s.taking != nil || end.Seq == 0 || len(s.passedOver) > 0 || s.rested != nil {
		return nil
	}
	return s.turn
}

// Begin starts a snapshot. All of the class's state must be in the log, which ends at the given point.
func (s *Snapshotter) Begin(state *engine.Class, end frame.Point) {
	s.taking, s.began = frame.NewSnapshot(end, s.store.FrameBytes()), time.Now()
	s.stepDue = time.After(0)
	state.StartSnapshot(s.taking)
}

// StepDue gives a token when Step has items to copy.
func (s *Snapshotter) StepDue() <-chan time.Time { return s.stepDue }

// Step copies some items, and after the last one starts to write them.
func (s *Snapshotter) Step(ctx context.Context, state *engine.Class) {
	if began := time.Now(); !state.StepScan() {
		s.stepDue = time.After(restFactor * time.Since(began))
		return
	}
	s.stepDue = nil
	ctx, cancel := context.WithCancel(ctx)
	saved, snapshot := make(chan error, 1), s.taking
	s.saved, s.cancel = saved, cancel
	go func() { saved <- s.store.SaveSnapshot(ctx, s.class, snapshot, s.syncDelay) }()
}

// Saved gives the outcome of the write, which must be handed to End.
func (s *Snapshotter) Saved() <-chan error { return s.saved }

// End finishes a snapshot, and passes the turn on.
func (s *Snapshotter) End(outcome error) {
	if outcome == nil {
		s.last, s.wanted = store.Snapshot{Point: s.taking.Point, Items: s.taking.Items}, false
		s.watch.isNeeded.Store(true)
		s.watch.replacing.Store(false)
	}
	rest := max(leastRest, restFactor*time.Since(s.began))
	if errors.Is(outcome, store.ErrNoRoom) {
		rest = noRoomRest
	} else if errors.Is(outcome, store.ErrTooSoon) {
		rest += s.syncDelay / 8
	}
	s.rested = time.After(rest)
	s.cancel()
	s.taking, s.saved = nil, nil
	<-s.turn
}

// Abandon gives up a snapshot that is under way.
func (s *Snapshotter) Abandon() {
	if s.saved != nil {
		s.cancel()
		_ = <-s.saved //nolint:staticcheck // Only its end matters.
	}
	if s.taking != nil {
		<-s.turn
	}
	s.taking, s.saved = nil, nil
}

// Replace writes a snapshot at once, and takes the earlier ones off the list. It is
// for a class that goes on after a loss, since no log leads from those to the present.
func (s *Snapshotter) Replace(
	ctx context.Context, earlier []store.Snapshot, state *engine.Class, at frame.Point,
) error {
	snapshot := frame.NewSnapshot(at, s.store.FrameBytes())
	for state.StartSnapshot(snapshot); state.Scanning(); {
		state.StepScan()
	}
	if err := s.store.SaveSnapshot(ctx, s.class, snapshot, s.syncDelay); err != nil {
		return err
	}
	s.passedOver = earlier
	return s.ForgetPassedOver(ctx)
}
