// Package loadgen sends a workload to a deployment on an open-loop schedule, and
// matches every answer to its request.
package loadgen

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"sync"
	"time"

	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/loadgen/workload"
)

const (
	// maxUnanswered bounds a run's memory. A schedule that reaches it is held
	// back, and the wait counts as latency.
	maxUnanswered = 1 << 20
	// maxRateWindow is the most unanswered requests at MaxRate.
	maxRateWindow = 1 << 16
	// burst is the most requests handed to the producer at once.
	burst = 1024
	// tick is the shortest sleep between bursts of a fast schedule.
	tick = 2 * time.Millisecond
	// linger gives a repeated answer the time to show up.
	linger = 100 * time.Millisecond
	// smallBatch is the size below which one message in flight is too few.
	smallBatch = 256
)

// Options says how to send a workload.
type Options struct {
	Rate        Rate
	Duration    time.Duration // of arrivals; 0 for no limit
	Count       uint64        // of arrivals; 0 for no limit
	Hold        time.Duration // mean time until an arrival leaves; 0 for never
	Drift       float64       // of a user's signal, in dB; 0 for no updates
	UpdateEvery time.Duration // mean time between a user's updates, if it drifts
	Vanish      float64       // the share of leavers who send no release
	CellTime    time.Duration // mean time until a mobile user changes cell; 0 for never
	Pace        float64       // unless 0, requests go at this multiple of their recorded pace, and not at Rate
	Batch       int           // most requests in a message; 0 for the producer's default
	Seed        uint64
	Timeout     time.Duration // how long to go without any answer

	// Interrupt, once closed, ends the arrivals. The answers are still awaited.
	Interrupt <-chan struct{}
	// Progress hears a line about the run a few times a second, and Warn of
	// trouble that it waits out. Both may be nil.
	Progress func(string)
	Warn     func(error)
}

var errNoAnswer = errors.New("no answer came")

type run struct {
	Options
	workload workload.Workload
	producer *client.Producer
	ledger   *ledger
	pacer    pacer
	window   uint64
	batch    []codec.Request
	vanished uint64
	moving   int // handovers that are pending
}

// play sends a workload and waits for its answers. The report is valid even if
// there is an error; whatever was not answered by then counts as lost.
func play(
	ctx context.Context, c *client.Client, name string, w workload.Workload, held holdings, options Options,
) (Report, error) {
	events, err := c.Consume(ctx, client.ConsumerOptions{})
	if err != nil {
		return Report{}, fmt.Errorf("%w: %w", ErrNotStarted, err)
	}
	r := &run{Options: options, workload: w, window: maxUnanswered, pacer: newPacer(options)}
	producing := client.ProducerOptions{MaxBatch: r.Batch, Plain: r.Batch == 1, OnRetry: r.Warn}
	if w.Leave != nil && r.Batch > 0 && r.Batch < smallBatch { // among radio users, the order of messages does not matter
		producing.MaxInFlight = 4 * smallBatch / r.Batch
	}
	if w.Observe != nil {
		r.window = 1
	} else if r.Rate == MaxRate {
		r.window = maxRateWindow
	}
	r.producer, r.ledger = c.NewProducer(producing), newLedger(name, w, r.window, held)
	r.ledger.followsUp = w.Leave != nil && (r.Hold > 0 || r.Drift > 0 || r.CellTime > 0)

	ctx, cancel := context.WithCancelCause(ctx)
	var helpers sync.WaitGroup
	helpers.Go(func() { cancel(r.receive(ctx, events)) })
	helpers.Go(func() { cancel(r.watch(ctx)) })
	sendErr, isAnswered := r.send(ctx), func() bool { return r.ledger.unanswered() == 0 }
	if r.ledger.await(ctx, isAnswered) && r.endHandovers() {
		sendErr = cmp.Or(sendErr, r.flush(ctx))
	}
	isComplete := r.ledger.await(ctx, isAnswered)
	took := r.ledger.now()
	if isComplete {
		sleep(ctx, nil, linger)
	}
	err = cmp.Or(context.Cause(ctx), sendErr)
	cancel(nil)
	helpers.Wait()
	events.Stop()
	_ = r.producer.Close(ctx) // whatever it still holds is counted as lost
	if r.Pace > 0 {           // a log's devices may all have arrived in its first moment
		r.ledger.lastArrival = took
	}
	report := r.ledger.report()
	report.Vanished = r.vanished
	return report, err
}

func (r *run) send(ctx context.Context) (err error) {
	defer func() { err = cmp.Or(err, r.flush(ctx)) }()
	now := r.ledger.now()
	for due := time.Duration(0); r.Count == 0 || r.ledger.arrivals < r.Count; {
		at := due
		next, acts := r.pacer.nextAction(due)
		if acts {
			at = next.due
		}
		if r.Duration > 0 && at >= r.Duration {
			return nil
		}
		if at > now || len(r.batch) >= burst || r.workload.Blocks || !r.ledger.hasRoom() {
			if goOn, err := r.pause(ctx, at); !goOn {
				return err
			}
			now = r.ledger.now()
		}
		if acts {
			r.act(next)
			continue
		}
		request, tag, err := r.next(ctx)
		if errors.Is(err, io.EOF) {
			r.ledger.finished = true
			return nil
		} else if err != nil {
			return err
		}
		due = r.start(request, tag, at, now)
	}
	return nil
}

// next returns the workload's next request, once any handover that it must follow has ended.
func (r *run) next(ctx context.Context) (codec.Request, uint64, error) {
	for {
		request, tag, err := r.workload.Next()
		if !errors.Is(err, workload.ErrHandoverPending) {
			return request, tag, err
		}
		// Ending a handover may queue a release, so the next request needs room again.
		if err := r.flush(ctx); err != nil || !r.ledger.await(ctx, r.endHandovers) || r.flush(ctx) != nil ||
			!r.ledger.await(ctx, r.ledger.hasRoom) {
			return request, tag, cmp.Or(err, context.Cause(ctx), client.ErrClosed)
		}
	}
}

// start queues a request from the workload, and returns when the next one is due.
func (r *run) start(request codec.Request, tag uint64, at, now time.Duration) time.Duration {
	kind := arrives
	if r.workload.Role != nil {
		kind = [...]actionKind{arrives, updates, handsOver}[r.workload.Role(tag)]
	}
	if kind == handsOver {
		r.moving++
	}
	if r.Rate == MaxRate && r.Pace == 0 {
		at = now
	}
	r.queue(request, kind, tag, at)
	if r.workload.Leave != nil {
		r.pacer.schedule(at, tag)
	}
	if r.Pace > 0 {
		return time.Duration(min(float64(r.workload.Due())/r.Pace, math.MaxInt64/2))
	}
	return r.pacer.nextArrival(now)
}

// act sends a user's next request. A user who was blocked goes through the same
// steps and sends nothing, so that the others' requests do not depend on the answers.
func (r *run) act(a action) {
	var request codec.Request
	stays := a.kind == updates || a.kind == handsOver
	if stays {
		r.pacer.schedule(a.due, a.tag)
	}
	switch {
	case !stays:
		request = r.workload.Leave(a.tag)
	case r.CellTime > 0 && r.workload.IsMoving(a.tag):
		return
	case a.kind == updates:
		request = r.workload.Update(a.tag)
	case !r.ledger.wasBlocked(a.tag, false):
		r.moving++
		r.queue(r.workload.HandOver(a.tag), a.kind, a.tag, a.due)
		return
	}
	switch {
	case r.ledger.wasBlocked(a.tag, !stays), a.kind == handsOver:
	case a.kind == vanishes:
		r.vanished++
	default:
		r.queue(request, a.kind, a.tag, a.due)
	}
}

// endHandovers queues the releases that the answers to handovers call for, as far as there is room.
// It reports whether there were any answers.
func (r *run) endHandovers() (some bool) {
	for r.moving > 0 && r.ledger.hasRoom() {
		h, ok := r.ledger.takeHandover()
		if !ok {
			break
		}
		r.moving, some = r.moving-1, true
		if release, needed := r.workload.EndHandover(h.tag, h.answer); needed {
			r.queue(release, updates, workload.Quiet, h.at) // it is a release, or renews a user who was blocked
		}
	}
	return some
}

func (r *run) queue(request codec.Request, kind actionKind, tag uint64, due time.Duration) {
	request.Ref = r.ledger.open(&request, kind, tag, due)
	r.batch = append(r.batch, request)
}

func (r *run) flush(ctx context.Context) error {
	batch := r.batch
	r.batch = r.batch[:0]
	return r.producer.Send(ctx, batch...)
}

// pause sends what is queued, then waits until the given time and for room in the window.
func (r *run) pause(ctx context.Context, until time.Duration) (goOn bool, err error) {
	const handoverPoll = 5 * tick
	for r.endHandovers(); r.moving > 0 && until-r.ledger.now() > handoverPoll; r.endHandovers() {
		if err := r.flush(ctx); err != nil || !sleep(ctx, r.Interrupt, handoverPoll) {
			return false, err
		}
	}
	if err := r.flush(ctx); err != nil {
		return false, err
	}
	wait := until - r.ledger.now()
	if wait > 0 && float64(r.Rate)*tick.Seconds() > 16 {
		wait = max(wait, tick)
	}
	return sleep(ctx, r.Interrupt, wait) && r.ledger.await(ctx, r.ledger.hasRoom), nil
}

// sleep returns false if ctx has ended or interrupt is closed.
func sleep(ctx context.Context, interrupt <-chan struct{}, d time.Duration) bool {
	if d > 0 {
		select {
		case <-time.After(d):
		case <-interrupt:
		case <-ctx.Done():
		}
	}
	select {
	case <-interrupt:
		return false
	default:
		return ctx.Err() == nil
	}
}

func (r *run) receive(ctx context.Context, events *client.Consumer) error {
	for now := time.Duration(0); ; {
		newFrame := events.Buffered() == 0
		e, err := events.Next(ctx)
		if errors.Is(err, client.ErrGap) || errors.Is(err, client.ErrRewound) || bus.MayPass(err) {
			if r.Warn != nil {
				r.Warn(err)
			}
			continue
		} else if err != nil {
			return err
		}
		if newFrame {
			now = r.ledger.now()
		}
		r.ledger.answer(&e, now)
		if events.Buffered() == 0 {
			r.ledger.announce()
		}
	}
}

// watch shows progress, and ends a run that gets no answers.
func (r *run) watch(ctx context.Context) error {
	const interval = 250 * time.Millisecond
	var before uint64
	heard := time.Now()
	for sleep(ctx, nil, interval) {
		answered, waiting := r.ledger.answered.Load(), r.ledger.unanswered()
		if answered != before || waiting == 0 {
			heard = time.Now()
		} else if time.Since(heard) > r.Timeout {
			return fmt.Errorf("for %s %w; is a worker running, and does one serve every class? See `packworker status`",
				r.Timeout, errNoAnswer)
		}
		if r.Progress != nil {
			r.Progress(fmt.Sprintf("%s  %s requests answered, %s a second, %s waiting", r.ledger.now().Truncate(time.Second),
				commas(answered), commas(float64(answered-before)/interval.Seconds()), commas(waiting)))
		}
		before = answered
	}
	return nil
}
