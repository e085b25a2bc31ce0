// Package partitioner routes arrivals to class subjects, in rounds: it gathers what is
// waiting, sends each class its requests, and starts again.
package partitioner

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"sync"
	"time"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/ask"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/membership"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/broker/trim"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/core/frame"
	"github.com/fragpack/fragpack/internal/worker/duty"
	"github.com/fragpack/fragpack/internal/worker/shortcut"
)

const (
	// A round ends, and a checkpoint is due, after this many bytes. That is a quarter of
	// the smallest classes stream, which only a checkpoint lets be trimmed.
	roundBytes         = 4 << 20
	checkpointInterval = 200 * time.Millisecond
)

// Job is the partitioner's duty, over any number of attempts.
type Job struct {
	Store     *store.Store
	TrimDelay time.Duration
	Shortcuts *shortcut.Set
	WriteRate int // the most bytes a second that the arrivals and this worker's writes may come to; 0 is no limit
	// Want hears of each class that has requests, and so needs an owner.
	Want func(core.Class)
	// CheckConnection fails once the connection has been lost, even if it is back.
	CheckConnection func() error
	// TakesCalls reports whether some member of the deployment does, and RefusesCalls whether some member is overloaded.
	TakesCalls, RefusesCalls func() bool
}

// partitioner is one attempt at the job.
type partitioner struct {
	*Job
	duty        *duty.Duty
	router      *engine.Router
	tickWriter  *tickWriter
	at          store.Checkpoint // ahead of what is stored while a round is gathered
	batches     batcher
	tickSubject string
	records     []codec.Record
	throttle    *throttle // nil without a WriteRate
	firstStamp  int64     // of the first arrival that this attempt has routed
}

// Attempt does the job as a [duty.Attempt]. It also trims the streams and keeps the time meanwhile.
func (j *Job) Attempt(ctx context.Context, d *duty.Duty, _ error) (err error) {
	if !d.IsAllowed() {
		d.Report(membership.Ready, nil)
	}
	if err := d.AwaitTurn(ctx); err != nil {
		return err
	}
	p := &partitioner{Job: j, duty: d, tickWriter: &tickWriter{Job: j, duty: d}, tickSubject: j.Store.TickSubject()}
	p.at, err = p.resumePoint(ctx)
	if err != nil {
		return err
	}
	p.router, err = engine.NewRouter(p.Store.FirstRules, p.at.Timeline)
	if err != nil {
		return err
	}
	p.throttle = newThrottle(j.WriteRate, j.Store.Conn)
	p.at.Writer = rand.Text()[:10]
	p.batches = newBatcher(j, d, p.router, p.at.Classes)
	defer p.batches.out.Close()

	var helpers sync.WaitGroup
	defer helpers.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	helpers.Go(func() { trim.Run(ctx, p.Store, j.TrimDelay, d.Log) })

	arrivals := p.Store.Arrivals.ReadAsOwner(ctx, "", p.at.Arrival)
	defer arrivals.Close()
	if err := d.AwaitInput(arrivals); err != nil {
		return err
	}
	d.Report(membership.Active, nil)
	// The first checkpoint fences the previous partitioner, and lets its frames be trimmed.
	if err := p.checkpoint(ctx); err != nil {
		return err
	}
	helpers.Go(func() { p.tickWriter.run(ctx) })
	return p.run(ctx, arrivals)
}

func (p *partitioner) run(ctx context.Context, arrivals *bus.Reader) error {
	var checkpointDue <-chan time.Time
	var nextRound time.Time
	var pace pacer
	for {
		if arrivals.Waiting() == 0 {
			p.duty.InHand.Store(0)
		}
		select {
		case <-p.duty.Stopping():
			return p.checkpoint(ctx)
		case <-arrivals.Ready():
			if err := p.gather(ctx, arrivals, nextRound); err != nil {
				return err
			}
			if queued, ok := p.Store.Queueing.Take(); ok {
				pace.note(queued)
			}
			nextRound = time.Now().Add(pace.pause())
			if err := p.batches.endRound(ctx); err != nil {
				return err
			}
			p.throttle.wait(ctx)
			if p.batches.bytes < roundBytes {
				if checkpointDue == nil {
					checkpointDue = time.After(checkpointInterval)
				}
				continue
			}
		case <-checkpointDue:
		}
		if err := p.checkpoint(ctx); err != nil {
			return err
		}
		checkpointDue = nil
	}
}

// gather routes the arrivals that come until the round is due, and those that are waiting then.
func (p *partitioner) gather(ctx context.Context, arrivals *bus.Reader, due time.Time) error {
	for read := 0; ; {
		m, err := arrivals.Take()
		if err == nil {
			err = p.checkGap(ctx, m)
		}
		if err != nil {
			return err
		}
		p.duty.InHand.Store(m.Time)
		p.route(m)
		read += len(m.Data)
		if p.throttle.endsRound(len(m.Data)) || max(read, p.batches.bytes) >= roundBytes || !hasMore(arrivals, due) {
			return nil
		}
	}
}

// hasMore reports whether an arrival waits, or comes before a given time. Take must then be called.
func hasMore(arrivals *bus.Reader, due time.Time) bool {
	if waiting := arrivals.Waiting() > 0; waiting || time.Until(due) <= 0 {
		return waiting
	}
	select {
	case <-arrivals.Ready():
		return true
	case <-time.After(time.Until(due)):
		return false
	}
}

// route adds one arrival's requests to their classes' frames.
func (p *partitioner) route(m bus.Message) {
	p.at.Arrival, p.at.Stamp = m.Offset, max(p.at.Stamp, m.Time)
	p.firstStamp = cmp.Or(p.firstStamp, p.at.Stamp)
	at := core.Position{Stamp: p.at.Stamp, Arrival: m.StreamSeq}
	p.router.Advance(at.Millis())
	if m.Subject == p.tickSubject {
		tick, err := frame.ReadTick(m.Data)
		if err != nil {
			p.Store.NoteForeign(m)
		}
		p.router.Tick(at, tick, p.batches.addTick)
		return
	}
	if ask.MayBeTriedAgain(m) {
		p.at.LastCall = p.at.Stamp
	}
	p.records = codec.DecodeRequests(p.records[:0], m.Data)
	for i := range p.records {
		r := &p.records[i]
		at.Index = uint32(i)
		p.batches.add(p.router.Route(r), at, r)
	}
	p.duty.Requests.Add(uint64(len(p.records)))
}

func (p *partitioner) checkpoint(ctx context.Context) error {
	if err := p.batches.flush(ctx, p.at.Classes); err != nil {
		return err
	}
	if p.firstStamp != 0 && p.at.Stamp-p.firstStamp >= int64(p.TrimDelay) {
		p.at.FirstServer = ""
	} else if p.at.FirstServer != "" || p.at.Stored.StreamSeq == 0 {
		p.at.FirstServer = p.Store.Conn.ConnectedServerId()
	}
	var inForce frame.Rules
	p.at.Timeline = p.router.Timeline
	if p.at.Timeline != nil {
		inForce = p.at.Timeline.Rules
	}
	p.tickWriter.inForce.Store(&inForce)
	return p.duty.Retry(ctx, func() error {
		// A bus that has restarted may have lost frames that the checkpoint counts as stored.
		if err := p.CheckConnection(); err != nil {
			return fmt.Errorf("checkpoint: %w", err)
		}
		return p.Store.SaveCheckpoint(ctx, p.batches.out, &p.at)
	})
}
