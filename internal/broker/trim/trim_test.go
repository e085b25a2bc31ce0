package trim_test

import (
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/broker/trim"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/frame"
	"github.com/fragpack/fragpack/internal/testkit"
)

// stallPasses is how long one class may hold up a stream.
const stallPasses = 5

// pipeline writes what the workers would, one step at a time.
type pipeline struct {
	*store.Store
	t       *testing.T
	out     *bus.Publisher
	at      store.Checkpoint
	trimmer *trim.Trimmer
}

func newPipeline(t *testing.T, delay time.Duration, retention config.Retention) *pipeline {
	t.Parallel()
	s := testkit.New(t).Found(func(w *config.Worker) { w.Storage.Retention = retention })
	p := &pipeline{s, t, s.NewPublisher(), testkit.Must(s.Checkpoint(t.Context())), trim.New(s, delay)}
	p.at.Writer = "test"
	t.Cleanup(p.out.Close)
	t.Cleanup(p.trimmer.Close)
	return p
}

func (p *pipeline) write(m *nats.Msg) uint64 {
	result := p.out.Write(p.t.Context(), m)[0]
	testkit.Check(p.t, result.Err)
	return result.StreamSeq
}

// route writes an arrival of one request, its class frame, and a checkpoint.
func (p *pipeline) route(class core.Class) {
	p.write(&nats.Msg{Subject: p.Subject("arrivals")})
	p.write(&nats.Msg{Subject: p.ClassSubject(class)})
	p.at.Arrival = bus.End(testkit.Must(p.Arrivals.Info(p.t.Context(), "")))
	last := core.Position{Arrival: p.at.Arrival.StreamSeq}
	p.at.Classes[class] = store.Routed{Requests: p.at.Classes[class].Requests + 1, Last: last}
	testkit.Check(p.t, p.SaveCheckpoint(p.t.Context(), p.out, &p.at))
}

// answer commits all that was routed to a class, and returns the end of its log.
func (p *pipeline) answer(class core.Class) frame.Point {
	routed := p.at.Classes[class]
	commit := core.Commit{Seq: routed.Requests, Position: routed.Last, Writer: "test"}
	stored := p.write(store.EventFrame(p.Bus, class, commit, nil))
	return frame.Point{Seq: commit.Seq, Position: commit.Position, StreamSeq: stored}
}

// expect trims, and then counts the messages on a subject.
func (p *pipeline) expect(passes int, stream *bus.Stream, subject string, want uint64) {
	p.t.Helper()
	for range passes {
		testkit.Check(p.t, p.trimmer.Pass(p.t.Context(), 0))
	}
	if got := testkit.Must(stream.Info(p.t.Context(), subject)).State.Subjects[subject]; got != want {
		p.t.Errorf("%s has %d messages, want %d", subject, got, want)
	}
}

func TestARequestGoesOnlyOnceTheNextStreamHasIt(t *testing.T) {
	p := newPipeline(t, 0, config.Retention{})
	p.route(1)
	p.route(1)                                         // the last that was routed stays
	p.write(&nats.Msg{Subject: p.Subject("arrivals")}) // not routed yet
	p.expect(1, p.Arrivals, p.Subject("arrivals"), 2)
	p.expect(2*stallPasses, p.Classes, p.ClassSubject(1), 2)
	p.answer(1)
	p.expect(1, p.Classes, p.ClassSubject(1), 0)
	p.expect(0, p.Classes, p.CheckpointSubject(), 1)
}

func TestNothingGoesBeforeItsReplacementIsSynced(t *testing.T) {
	p := newPipeline(t, time.Hour, config.Retention{})
	p.route(1)
	p.route(1)
	p.answer(1)
	p.expect(2*stallPasses, p.Arrivals, p.Subject("arrivals"), 2)
	p.expect(0, p.Classes, p.ClassSubject(1), 2)
}

func TestTheOtherClassesAreTrimmedAroundOneThatIsStuck(t *testing.T) {
	p := newPipeline(t, 0, config.Retention{})
	p.route(1)
	p.route(2)
	p.answer(2)
	p.expect(1, p.Classes, p.ClassSubject(2), 1)
	p.expect(stallPasses, p.Classes, p.ClassSubject(2), 0)
	p.expect(0, p.Classes, p.ClassSubject(1), 1)
}

func TestEventsGoOnlyBehindASnapshotThatIsNotTheNewest(t *testing.T) {
	p := newPipeline(t, 0, config.Retention{Size: 1})
	requests := testkit.Must(p.Conn.SubscribeSync(p.OwnerSubject(1, bus.OwnerSnapshot)))
	var ends []frame.Point
	for range 4 {
		p.route(1)
		ends = append(ends, p.answer(1))
	}
	p.expect(1, p.Assignments.Stream, p.EventSubject(1), 4)
	testkit.Must(requests.NextMsg(testkit.Timeout))
	// With two snapshots of the log's end, one empty frame is left as the fence.
	for _, step := range []struct{ snapshotOf, left uint64 }{{2, 4}, {4, 2}, {4, 1}} {
		testkit.Check(t, p.SaveSnapshot(t.Context(), 1, frame.NewSnapshot(ends[step.snapshotOf-1], 1000), 0))
		p.expect(1, p.Assignments.Stream, p.EventSubject(1), step.left)
	}
	if last := testkit.Must(p.Assignments.LastCommit(t.Context(), 1)); last.Seq != 4 {
		t.Errorf("the fence is %+v", last)
	}
}

// snapshotTwice covers a class's log up to a point.
func (p *pipeline) snapshotTwice(class core.Class, end frame.Point) {
	for range 2 {
		testkit.Check(p.t, p.SaveSnapshot(p.t.Context(), class, frame.NewSnapshot(end, 1000), 0))
	}
}

// limitEvents leaves the assignments stream some bytes of room.
func (p *pipeline) limitEvents(room int64) {
	info := testkit.Must(p.Assignments.Info(p.t.Context(), ""))
	info.Config.MaxBytes = int64(info.State.Bytes) + room
	testkit.Must(p.JS.UpdateStream(p.t.Context(), info.Config))
}

// A partitioner that finds the classes stream full writes no checkpoint until the log is trimmed.
func TestEventsThatAreAheadOfTheCheckpointGoToo(t *testing.T) {
	p := newPipeline(t, 0, config.Retention{Size: 1})
	p.route(1)
	p.answer(1)
	p.expect(1, p.Assignments.Stream, p.EventSubject(1), 1)
	p.at.Classes[1] = store.Routed{Requests: 2, Last: core.Position{Arrival: 2}}
	p.snapshotTwice(1, p.answer(1))
	p.expect(2, p.Assignments.Stream, p.EventSubject(1), 1)
}

func TestLastFramesThatFillTheLogGiveWayToEmptyOnes(t *testing.T) {
	p := newPipeline(t, 0, config.Retention{Size: 1})
	p.route(1)
	routed := p.at.Classes[1]
	large := store.EventFrame(p.Bus, 1, core.Commit{Seq: 1, Position: routed.Last, Writer: "test"}, make([]byte, 100_000))
	p.snapshotTwice(1, frame.Point{Seq: 1, Position: routed.Last, StreamSeq: p.write(large)})
	p.limitEvents(1000)
	p.expect(1, p.Assignments.Stream, p.EventSubject(1), 1)
	if left := testkit.Must(p.Assignments.Info(t.Context(), "")).State.Bytes; left > 1000 {
		t.Errorf("the log still has %d bytes", left)
	}
}

func TestALastFrameStaysWhileAFullLogRefusesTheEmptyOne(t *testing.T) {
	p := newPipeline(t, 0, config.Retention{Size: 1})
	p.route(1)
	p.snapshotTwice(1, p.answer(1))
	for range 2 {
		p.route(2)
		p.answer(2)
	}
	p.route(3) // which has found no room for its first event
	p.limitEvents(0)
	p.expect(2*stallPasses, p.Assignments.Stream, p.EventSubject(1), 1)
}

func TestABusyClassMakesRoomForTheEmptyFramesOfIdleOnes(t *testing.T) {
	const idle, frames = 40, 8
	p := newPipeline(t, 0, config.Retention{Size: frames / 2 * 100_000})
	for class := range core.Class(idle) {
		p.route(class)
		p.snapshotTwice(class, p.answer(class))
	}
	var end frame.Point
	for range frames {
		p.route(idle)
		end.Seq, end.Position = end.Seq+1, p.at.Classes[idle].Last
		commit := core.Commit{Seq: end.Seq, Position: end.Position, Writer: "test"}
		end.StreamSeq = p.write(store.EventFrame(p.Bus, idle, commit, make([]byte, 100_000)))
	}
	p.snapshotTwice(idle, end)
	p.limitEvents(50)
	p.expect(2*stallPasses, p.Assignments.Stream, p.EventSubject(0), 1)
	if info := testkit.Must(p.Assignments.Info(t.Context(), "")); trim.IsNearlyFull(info) {
		t.Errorf("the log still has %d bytes", info.State.Bytes)
	}
}
