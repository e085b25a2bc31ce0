package worker

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/internal/broker/roster"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
)

// shift is a worker's work over one unbroken connection. A bus that comes back
// may have lost its newest messages, so nothing in memory outlives the shift.
type shift struct {
	*Worker
	store      *store.Store
	found      store.Checkpoint // as it was when the shift began
	recoveries chan struct{}    // holds a token for each class that is recovering
	reconnects uint64           // the connection's count when the shift began
	changed    chan struct{}    // the worker's record is out of date
	snapshots  chan struct{}    // holds a token while a snapshot is under way
	running    sync.WaitGroup

	mu     sync.Mutex
	wanted map[roster.Duty]bool

	// The rest belongs to the shift's own goroutine.
	seat                  *roster.Seat
	tasks                 map[roster.Duty]*task
	leaving               bool
	unserved, rosterFault throttle
}

// maxRecoveries keeps thousands of classes from swamping the server's API together.
const maxRecoveries = 16

var errDisconnected = errors.New("the connection to the bus was lost")

// runShift returns nil once it has left in good order, after stop ended.
func (w *Worker) runShift(stop context.Context) error {
	conn := w.bus.Conn
	lost := conn.StatusChanged(nats.RECONNECTING, nats.DISCONNECTED, nats.CLOSED)
	defer conn.RemoveStatusListener(lost)
	s := &shift{
		Worker: w, reconnects: conn.Stats().Reconnects, changed: make(chan struct{}, 1), snapshots: make(chan struct{}, 1),
		recoveries: make(chan struct{}, maxRecoveries),
		wanted:     map[roster.Duty]bool{}, tasks: map[roster.Duty]*task{},
	}
	err := s.checkConnection()
	if err != nil {
		return err
	}
	if s.store, err = store.Provision(stop, w.bus, w.settings); err != nil {
		return err
	}
	// Without a partitioner, nobody else would name the classes that have work.
	if s.found, err = s.store.Checkpoint(stop); err != nil {
		return err
	}
	for class := range s.found.Classes {
		s.want(class)
	}

	ctx, cancel := context.WithCancelCause(context.WithoutCancel(stop))
	defer s.running.Wait()
	defer cancel(nil)
	s.running.Go(func() {
		select {
		case <-lost:
			cancel(errDisconnected)
		case <-ctx.Done():
		}
	})
	if s.seat, err = roster.Join(ctx, w.bus, w.settings.Node, w.started); err != nil {
		return err
	}
	defer s.seat.Entries.Close()
	return s.run(ctx, stop.Done())
}

func (s *shift) checkConnection() error {
	if conn := s.bus.Conn; !conn.IsConnected() || conn.Stats().Reconnects != s.reconnects {
		return errDisconnected
	}
	return nil
}

func (s *shift) run(ctx context.Context, stop <-chan struct{}) error {
	beat := time.NewTicker(roster.Beat)
	defer beat.Stop()
	var drained <-chan struct{}
	var overdue <-chan time.Time
	for s.renew(ctx); !s.leaving || len(s.tasks) > 0; {
		select {
		case entry, ok := <-s.seat.Entries.C:
			if !ok {
				return cmp.Or(context.Cause(ctx), s.seat.Entries.Err())
			}
			if err := s.seat.Apply(entry); err != nil {
				return err
			}
			s.reconcile(ctx) // the worker's own changes come back this way too
		case <-beat.C:
			for _, t := range s.tasks {
				t.measure()
			}
			s.renew(ctx)
		case <-s.changed:
			s.renew(ctx)
		case <-stop:
			stop, drained = nil, s.drain(ctx)
		case <-drained:
			drained, overdue, s.leaving = nil, time.After(handoverPatience), true
			s.renew(ctx)
		case <-overdue:
			for _, t := range s.tasks {
				t.stop()
			}
		}
	}
	return s.seat.Leave(ctx)
}

// want asks for a class to be given an owner.
func (s *shift) want(class core.Class) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.wanted[roster.DutyOf(class)] = true
	s.touch()
}

// touch has the worker's record renewed now, without waiting for the next beat.
func (s *shift) touch() {
	select {
	case s.changed <- struct{}{}:
	default:
	}
}

func (s *shift) renew(ctx context.Context) {
	me := roster.Member{
		Classes: s.settings.Classes, Partitioner: s.settings.Partitioner, Leaving: s.leaving,
		Work: map[roster.Duty]roster.Work{}, Rejections: s.rejections.latest(),
	}
	maps.DeleteFunc(s.tasks, func(_ roster.Duty, t *task) bool { return t.ended.Load() })
	var unready error
	problems := 0
	for duty, t := range s.tasks {
		work := t.work()
		if work.Problem != "" {
			if problems++; problems > maxProblems {
				work.Problem = "see the worker's log"
			}
		}
		if me.Work[duty] = work; work.State == roster.Recovering || work.State == roster.Stopped {
			unready = fmt.Errorf("duty %s is %s", duty, work.State)
		}
	}
	s.mu.Lock()
	for duty := range s.wanted {
		if _, planned := s.seat.Plan.Owners[duty]; !planned {
			me.Wanted = append(me.Wanted, duty)
		}
	}
	s.mu.Unlock()
	err := s.seat.Renew(ctx, me)
	s.noteRosterFault(ctx, err)
	if s.leaving {
		err = errors.New("the worker is leaving")
	}
	if s.hasJoined() {
		s.setUnready(cmp.Or(err, unready))
	}
}

func (s *shift) noteRosterFault(ctx context.Context, err error) {
	if err != nil && ctx.Err() == nil && s.rosterFault.due() {
		s.log.Warn("the roster is out of reach; going on with the last plan", "error", err)
	}
}

// reconcile starts and stops tasks to match the plan. A duty that moves is
// recovered by its next owner while the last one still serves it.
func (s *shift) reconcile(ctx context.Context) {
	if !s.seat.Seated() || len(s.seat.Entries.C) > 0 {
		return
	}
	s.noteRosterFault(ctx, s.seat.Revise(ctx))
	me := s.settings.Node
	for duty, owner := range s.seat.Plan.Owners {
		if owner == me && s.tasks[duty] == nil && !s.leaving {
			s.tasks[duty] = s.start(ctx, duty)
		}
	}
	for duty, t := range s.tasks {
		if s.seat.Plan.Owners[duty] == me {
			if s.seat.Doing(duty, me) == nil {
				t.allow()
			}
		} else if next := s.seat.Planned(duty); next == nil || t.work().State != roster.Active ||
			next.Work[duty].State == roster.Ready || next.Work[duty].State == roster.Active {
			t.stop()
		}
	}
	if unserved := s.seat.Unserved(); len(unserved) > 0 && !s.leaving && s.unserved.due() {
		s.log.Error("no worker accepts these classes or duties; their requests wait", "unserved", unserved)
	}
	if !s.hasJoined() && slices.Contains(s.seat.Plan.Members, me) {
		rules := s.store.Settings.Rules
		s.log.Info("joined", "namespace", s.bus.Namespace, "r", rules.R, "policy", rules.Policy)
		close(s.joined)
		s.touch()
	}
}
