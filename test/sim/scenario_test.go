package sim

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/testkit"
)

// A scenario is a world with a fault that was chosen by hand. Each is judged as a seed is,
// and adds a promise of its own.

// strikeAt leaves the workers time to share out the classes.
const strikeAt = 3 * time.Second

// busy returns a plan in which two workers serve a hundred users.
func busy(faults ...fault) plan {
	p := quiet(faults...)
	p.workers, p.stations, p.users, p.producers = 2, 4, 25, 1
	return p
}

// quiet returns a plan with one worker and no traffic.
func quiet(faults ...fault) plan {
	p := plan{
		seed: *from, rules: testkit.CellRules(0), retention: time.Hour, workers: 1,
		latency: time.Millisecond, think: time.Second, faults: faults,
	}
	p.rules.MaxBins = 0
	return p
}

// longestWait returns the slowest of the calls that began in a stretch of time.
func (w *world) longestWait(since, until time.Duration) (slowest *call) {
	w.seen.Lock()
	defer w.seen.Unlock()
	for _, c := range w.calls {
		if since <= c.began && c.began < until && (slowest == nil || c.wait() > slowest.wait()) {
			slowest = c
		}
	}
	return slowest
}

// expectWaits checks, after a run, that each call from some moment on was answered within a limit.
func expectWaits(t *testing.T, w *world, since, limit time.Duration) {
	t.Helper()
	slowest := w.longestWait(since, time.Hour)
	t.Logf("from %s on, the longest wait was %s", since, slowest.wait())
	if slowest.wait() > limit {
		t.Errorf("%s waited over %s", slowest, limit)
	}
	for _, c := range w.calls {
		if c.err != nil {
			t.Fatalf("%s failed: %v", c, c.err)
		}
	}
}

func user(n int) codec.Request {
	return codec.Request{ID: fmt.Sprint("user-", n), Cell: "north", W: 1, F: 4}
}

// send returns once the requests are stored.
func (w *world) send(c *client.Client, options client.ProducerOptions, requests []codec.Request) {
	producer := c.NewProducer(options)
	for _, r := range requests {
		w.sent++
		r.Ref = firstProducerRef + 1<<40 + w.sent
		w.expect(producer.Send(context.Background(), r) == nil, "a request could not be sent")
	}
	w.expect(producer.Close(context.Background()) == nil, "some requests could not be stored")
}

// inEveryClass returns one request for each class.
func inEveryClass(count int) (requests []codec.Request) {
	requests = make([]codec.Request, count)
	for i, missing := 0, count; missing > 0; i++ {
		cell := fmt.Sprint("cell-", i)
		if r := &requests[classes.OfCell(cell, count)]; r.ID == "" {
			*r, missing = codec.Request{ID: "resident", Cell: cell, W: 1, F: 4}, missing-1
		}
	}
	return requests
}

func TestAPackerBesideThePartitionerDoesNotWaitForTheFrame(t *testing.T) {
	simulate(t, quiet(), func(w *world) {
		station := w.station(0)
		w.call(station, user(1), patience) // the class's first frame opens the shortcut
		time.Sleep(time.Second)
		writes := testkit.Must(w.bus.Conn.SubscribeSync(w.bus.Subject("*.4")))
		w.call(station, user(2), patience)
		first, second := testkit.Must(writes.NextMsg(time.Second)), testkit.Must(writes.NextMsg(time.Second))
		w.expect(first.Subject == w.bus.EventSubject(4) && second.Subject == w.bus.ClassSubject(4),
			"the worker wrote to %s, and then to %s", first.Subject, second.Subject)
	})
}
