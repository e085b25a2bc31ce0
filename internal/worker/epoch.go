package worker

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"golang.org/x/time/rate"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/answer"
	"github.com/fragpack/fragpack/internal/broker/ask"
	"github.com/fragpack/fragpack/internal/broker/membership"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/worker/duty"
	"github.com/fragpack/fragpack/internal/worker/packer"
	"github.com/fragpack/fragpack/internal/worker/shortcut"
	"github.com/fragpack/fragpack/internal/worker/snapshotter"
)

// epoch is a worker's work over one unbroken connection. A bus that comes back
// may have lost its newest messages, so nothing in memory outlives the epoch.
type epoch struct {
	*Worker
	store                    *store.Store
	packers                  packer.Shared
	reconnects               uint64            // the connection's count when the epoch began
	changed                  chan struct{}     // the worker's record is out of date
	ticks                    chan []core.Class // the classes that are overdue
	running                  sync.WaitGroup
	recordVersion            atomic.Int64 // 0 unless older workers are shut out
	takesCalls, refusesCalls atomic.Bool  // some member does
	lacksSubscriptions       atomic.Bool

	mu     sync.Mutex
	wanted map[membership.Duty]bool

	// The rest belongs to the epoch's own goroutine.
	member                    *membership.Member
	tasks                     map[membership.Duty]*task
	ask                       *ask.Service // nil unless it is offered
	utilization               utilization
	askState                  string
	hasNews                   bool // in the entries since the last reconcile
	leaving                   bool
	unserved, membershipFault rate.Sometimes
}

const (
	// maxRecoveries keeps thousands of classes from swamping the server's API together. It is
	// high because a recovery from afar is mostly round trips.
	maxRecoveries = 128
	// restPerDuty spaces out the renewals that changes bring. With thousands of duties, each is costly for every worker.
	restPerDuty = 50 * time.Microsecond
	// manyClasses is the most that are known to be quick. The server scans past every other class's frames for each.
	manyClasses = 1024
	// maxProblems keeps the worker's record within a message even if every class fails.
	maxProblems = 50
)

const errDisconnected = duty.Restart("the connection to the bus was lost")

// runEpoch joins the deployment and works until the connection is lost, which is an
// error, or until stop ends and the duties are handed over.
func (w *Worker) runEpoch(stop context.Context) error {
	conn := w.bus.Conn
	lost := conn.StatusChanged(nats.RECONNECTING, nats.DISCONNECTED, nats.CLOSED)
	defer conn.RemoveStatusListener(lost)
	e := &epoch{
		Worker: w, reconnects: conn.Stats().Reconnects, changed: make(chan struct{}, 1), ticks: make(chan []core.Class),
		wanted: map[membership.Duty]bool{}, tasks: map[membership.Duty]*task{},
		unserved:        rate.Sometimes{Interval: duty.ComplaintInterval},
		membershipFault: rate.Sometimes{Interval: duty.ComplaintInterval},
	}
	err := e.checkConnection()
	if err != nil {
		return err
	}
	e.store, err = w.openStore(stop)
	if err != nil {
		return err
	}
	// The partitioner announces each class that it routes to. In case none is running,
	// announce the classes of the stored checkpoint.
	checkpoint, err := e.store.Checkpoint(stop)
	if err != nil {
		return err
	}
	for class := range checkpoint.Classes {
		e.want(class)
	}
	e.packers = packer.Shared{
		Store: e.store, Checkpoint: checkpoint, TrimDelay: w.settings.TrimDelay, Shortcuts: new(shortcut.Set),
		Snapshots: snapshotter.NewTurn(), Guard: snapshotter.NewGuard(e.store, e.noteLostSnapshot),
		Recoveries: make(chan struct{}, maxRecoveries),
		Exchange:   answer.NewExchange(w.bus, codec.Format(e.store.Settings.Rules.EventFormat)),
	}

	ctx, cancel := context.WithCancelCause(context.WithoutCancel(stop))
	defer e.running.Wait()
	defer cancel(nil)
	e.running.Go(func() {
		select {
		case <-lost:
			cancel(errDisconnected)
		case <-ctx.Done():
		}
	})
	defer e.packers.Exchange.Close()
	if err := e.listenForQueries(ctx); err != nil {
		return err
	}
	if err := e.offerAsk(ctx); err != nil {
		return err
	}
	if e.ask != nil {
		defer e.ask.Close(ctx)
	}
	e.member, err = membership.Join(ctx, w.bus, w.settings.Node, w.started)
	if err != nil {
		return err
	}
	defer e.member.Close()
	if err := e.member.StartProbes(ctx); errors.Is(err, nats.ErrPermissionViolation) {
		e.log.Warn("this worker takes no part in probes, so its death is noticed only when its lease ends; "+
			"let it publish and subscribe to "+e.bus.Subject("owner", "*", "*"), "error", err)
	} else if err != nil {
		return err
	}
	e.running.Go(func() { e.writeTicks(ctx) })
	e.running.Go(func() { cancel(e.watchStreams(ctx)) })
	return e.run(ctx, stop.Done())
}

func (e *epoch) checkConnection() error {
	if conn := e.bus.Conn; !conn.IsConnected() || conn.Stats().Reconnects != e.reconnects {
		return errDisconnected
	}
	return nil
}

func (e *epoch) run(ctx context.Context, stop <-chan struct{}) error {
	heartbeat := time.NewTicker(membership.Heartbeat)
	defer heartbeat.Stop()
	var drained <-chan struct{}
	var overdue, rested <-chan time.Time
	changed := e.changed
	e.renew(ctx)
	for !e.leaving || len(e.tasks) > 0 {
		select {
		case <-e.member.Entries.Ready():
			entry, err := e.member.Entries.Take()
			if err != nil {
				return cmp.Or(context.Cause(ctx), err)
			}
			isNews, err := e.member.Apply(entry)
			if err != nil {
				return err
			}
			e.hasNews = e.hasNews || isNews
			e.reconcile(ctx) // the worker's own changes come back this way too
		case <-e.member.Due:
			e.member.Probe()
		case miss := <-e.member.Misses:
			e.noteMiss(ctx, miss)
		case <-heartbeat.C:
			e.measure()
			e.requestTick()
			e.renew(ctx)
		case <-changed:
			e.renew(ctx)
			changed, rested = nil, time.After(time.Duration(len(e.member.Plan.Owners))*restPerDuty)
		case <-rested:
			changed = e.changed
		case <-stop:
			if e.ask != nil {
				e.ask.Withdraw()
			}
			stop, drained = nil, e.drain(ctx)
		case <-drained:
			drained, overdue, e.leaving = nil, time.After(handoverTimeout), true
			e.renew(ctx)
		case <-overdue:
			for _, t := range e.tasks {
				t.Stop()
			}
		}
	}
	return e.member.Leave(ctx)
}

func (e *epoch) measure() {
	isBehind, now := false, e.bus.Now()
	for _, t := range e.tasks {
		isBehind = t.Measure(now) || isBehind
	}
	e.utilization.measure(isBehind)
	e.metrics.Utilization.Set(e.utilization.rounded())
	e.metrics.Refusing.Set(map[bool]float64{true: 1}[e.isRefusing()])
}

// want has the plan give a class an owner.
func (e *epoch) want(class core.Class) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.wanted[membership.DutyOf(class)] = true
	e.requestRenewal()
}

// requestRenewal has the worker's record renewed now, without waiting for the next heartbeat.
func (e *epoch) requestRenewal() {
	select {
	case e.changed <- struct{}{}:
	default:
	}
}

func (e *epoch) renew(ctx context.Context) {
	me := membership.Record{
		Classes: e.settings.Classes, Partitioner: e.settings.Partitioner, Ask: e.askState, Leaving: e.leaving,
		Version: int(e.recordVersion.Load()),
		Work:    map[membership.Duty]membership.Work{}, Rejections: e.metrics.Latest.List(),
		Answers: e.packers.Exchange.Address, Utilization: new(e.utilization.rounded()), Refusing: e.isRefusing(),
	}
	maps.DeleteFunc(e.tasks, func(_ membership.Duty, t *task) bool { return t.ended.Load() })
	var unready error
	problems := 0
	for name, t := range e.tasks {
		work := t.Work()
		if work.Problem != "" {
			problems++
			if problems > maxProblems {
				work.Problem = "see the worker's log"
			}
		}
		me.Work[name] = work
		if work.State == membership.Recovering || work.State == membership.Stopped {
			unready = errors.New(strings.TrimSuffix(fmt.Sprintf("duty %s is %s: %s", name, work.State, work.Problem), ": "))
		}
	}
	if problem := e.subscriptionProblem(); problem != nil {
		me.Problem, unready = problem.Error(), problem
	}
	e.mu.Lock()
	for name := range e.wanted {
		if _, planned := e.member.Plan.Owners[name]; !planned {
			me.Wanted = append(me.Wanted, name)
		}
	}
	e.mu.Unlock()
	err := e.member.Renew(ctx, me)
	if err == nil {
		e.renewed.Store(new(time.Now()))
	}
	e.noteMembershipFault(ctx, err)
	if e.leaving {
		err = errors.New("the worker is leaving")
	}
	if e.hasJoined() {
		e.setUnready(cmp.Or(err, unready))
	}
}

func (e *epoch) noteMiss(ctx context.Context, miss *nats.Msg) {
	evicted, err := e.member.NoteMiss(ctx, miss)
	e.noteMembershipFault(ctx, err)
	if evicted != "" {
		e.log.Info("a worker's connection is gone; its duties move", "worker", evicted)
	}
}

func (e *epoch) noteMembershipFault(ctx context.Context, err error) {
	if err != nil && ctx.Err() == nil {
		e.membershipFault.Do(func() {
			e.log.Warn("the membership bucket is out of reach; going on with the last plan", "error", err)
		})
	}
}

// reconcile starts and stops tasks to match the plan. A duty that moves is
// recovered by its next owner while the last one still serves it.
func (e *epoch) reconcile(ctx context.Context) {
	if !e.hasNews || !e.member.HasSeenItself() || e.member.Entries.Waiting() > 0 {
		return
	}
	e.hasNews = false
	e.noteMembershipFault(ctx, e.member.Revise(ctx))
	e.steerCalls()
	me, loads := e.settings.Node, sync.OnceValue(e.member.Loads)
	for name, owner := range e.member.Plan.Owners {
		if owner == me && e.tasks[name] == nil && !e.leaving {
			e.tasks[name] = e.start(ctx, name, loads()[name])
		}
	}
	for name, t := range e.tasks {
		if e.member.Plan.Owners[name] == me {
			if e.member.ActiveOn(name, me) == nil {
				t.Allow()
			}
		} else if next := e.member.Planned(name); next == nil || t.Work().State != membership.Active ||
			next.Work[name].State == membership.Ready || next.Work[name].State == membership.Active {
			t.Stop()
		}
	}
	if unserved := e.member.Unserved(); len(unserved) > 0 && !e.leaving {
		e.unserved.Do(func() {
			e.log.Error("no worker accepts these classes or duties; their requests wait", "unserved", unserved)
		})
	}
	e.warnOfManyClasses()
	if !e.hasJoined() && slices.Contains(e.member.Plan.Members, me) {
		rules := e.store.Settings.Rules
		e.log.Info("joined", "namespace", e.bus.Namespace, "server", e.bus.Conn.ConnectedServerName(),
			"classify_by", rules.ClassifyBy, "r", rules.R, "policy", rules.Policy)
		close(e.joined)
		e.requestRenewal()
	}
}

func (e *epoch) warnOfManyClasses() {
	const otherDuties = 2 // the partitioner, and the requests with no class
	if count := max(len(e.member.Plan.Owners)-otherDuties, e.store.Settings.Rules.ClassCount); count > manyClasses {
		e.manyClasses.Do(func() {
			e.log.Warn("with so many classes, answers and takeovers can take seconds; a few for each worker are enough, "+
				"so use a new namespace with a lower --class-count or a larger --r", "classes", count, "quick_up_to", manyClasses)
		})
	}
}
