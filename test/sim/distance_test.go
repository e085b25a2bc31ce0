package sim

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/owner"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/inspect/audit"
	"github.com/fragpack/fragpack/internal/inspect/status"
	"github.com/fragpack/fragpack/internal/testkit"
)

// These scenarios have links that work, but are long or narrow, or have silently ceased to.

// afar is a link with a round trip of 50 ms.
var afar = trouble{delay: 25 * time.Millisecond}

func TestWorkersFromAfarKeepUpWithSingleRecords(t *testing.T) {
	const rate, seconds = 5000, 4
	p := quiet()
	p.workers, p.rules.ClassCount = 2, 16
	simulate(t, p, func(w *world) {
		producer, cells := w.connect(producerName(0)), inEveryClass(16)
		w.send(producer, client.ProducerOptions{}, cells)
		for i := range p.workers {
			w.link(workerName(i)).suffer(afar)
		}
		w.sleepUntil(strikeAt)
		for tick := range 100 * seconds {
			requests := make([]codec.Request, rate/100)
			for i := range requests {
				requests[i] = cells[(tick+i)%len(cells)]
			}
			w.send(producer, client.ProducerOptions{MaxBatch: 1, MaxInFlight: len(requests)}, requests)
			w.sleepUntil(strikeAt + time.Duration(tick+1)*10*time.Millisecond)
		}
		time.Sleep(time.Second / 2)
		log, _ := w.record.events()
		w.expect(log.Len() == len(cells)+rate*seconds, "only %d of %d requests are answered", log.Len(), rate*seconds)
	})
}

func TestAReaderFillsANarrowLink(t *testing.T) {
	const rate = 100_000
	simulate(t, quiet(), func(w *world) {
		requests := make([]codec.Request, 20_000)
		for i := range requests {
			requests[i] = codec.Request{ID: fmt.Sprint(i, strings.Repeat("x", 100)), Cell: "north", W: 1, F: 400}
		}
		w.send(w.connect(producerName(0)), client.ProducerOptions{}, requests)
		time.Sleep(time.Second)
		size := 0
		for _, frame := range w.record.all(bus.Assignments) {
			size += len(frame.Data)
		}
		limit := time.Duration(size) * time.Second / (rate * 3 / 4)
		tail := w.connect("tail")
		w.link("tail").suffer(trouble{rate: rate, delay: afar.delay})
		ctx, cancel := context.WithTimeout(context.Background(), limit)
		defer cancel()
		events := testkit.Must(tail.Consume(ctx, client.ConsumerOptions{FromStart: true}))
		defer events.Stop()
		for i := range requests {
			if _, err := events.Next(ctx); !w.expect(err == nil, "event %d of %d did not come: %v", i+1, len(requests), err) {
				return
			}
		}
	})
}

// The first class is small, so its quick replies invite many requests at once.
func TestAViewStartsOnANarrowLink(t *testing.T) {
	p := quiet()
	p.rules.ClassCount = 16
	simulate(t, p, func(w *world) {
		var requests []codec.Request
		for class, r := range inEveryClass(p.rules.ClassCount) {
			for i := range 1 + 700*min(class, 1) {
				requests = append(requests, codec.Request{ID: fmt.Sprintf("%064d", i), Cell: r.Cell, W: 1, F: 400})
			}
		}
		w.send(w.connect(producerName(0)), client.ProducerOptions{}, requests)
		time.Sleep(time.Second)
		tail := w.connect("tail")
		w.link("tail").suffer(trouble{rate: 100_000, delay: afar.delay})
		if view, err := tail.View(context.Background(), client.ViewOptions{}); w.expect(err == nil, "it fails: %v", err) {
			w.expect(view.Len() == len(requests), "it has %d items", view.Len())
		}
	})
}

func TestAReaderOfManyClassesStartsQuicklyFromAfar(t *testing.T) {
	p := quiet()
	p.rules.ClassCount = 256
	simulate(t, p, func(w *world) {
		w.send(w.connect(producerName(0)), client.ProducerOptions{}, inEveryClass(p.rules.ClassCount))
		w.sleepUntil(strikeAt)
		tail := w.connect("tail")
		w.link("tail").suffer(afar)
		view := testkit.Must(tail.View(context.Background(), client.ViewOptions{}))
		defer view.Close()
		took := w.age() - strikeAt
		w.expect(view.Len() == p.rules.ClassCount && took < 2*time.Second, "%d items came in %s", view.Len(), took)
	})
}

func TestTheCommandsAndAWorkerAreQuickFromAfar(t *testing.T) {
	p := quiet()
	p.rules.ClassCount, p.retention = 256, 3*time.Second
	simulate(t, p, func(w *world) {
		producer := w.connect(producerName(0))
		for range 2 {
			w.send(producer, client.ProducerOptions{}, inEveryClass(p.rules.ClassCount))
			time.Sleep(6 * time.Second) // so that each class is trimmed to a snapshot
		}
		w.connect("operator")
		w.link("operator").suffer(afar)
		ctx, b := context.Background(), testkit.Must(bus.New(w.conns[len(w.conns)-1], config.DefaultNamespace, ""))
		timed := func(name string, limit time.Duration, command func()) {
			began := time.Now()
			command()
			t.Logf("%s took %s", name, time.Since(began))
			w.expect(time.Since(began) < limit, "%s took %s", name, time.Since(began))
		}
		timed("status", 2*time.Second, func() {
			report := testkit.Must(testkit.Must(status.NewSource(testkit.Must(store.Open(ctx, b)))).Report(ctx))
			status.RankCells(ctx, b, &report)
		})
		timed("lookup", 2*time.Second, func() {
			testkit.Must(owner.SendAll(ctx, b, testkit.Must(owner.Classes(ctx, b)), owner.Query{Cell: "cell-0", ID: "resident"}))
		})
		timed("verify", 3*time.Second, func() {
			report := testkit.Must(audit.Run(ctx, testkit.Must(store.Open(ctx, b)), nil))
			w.expect(report.Trimmed >= 256, "only %d events were trimmed", report.Trimmed)
		})
		w.link(workerName(0)).suffer(afar)
		w.workers[workerName(0)].hold((*process).kill)()
		timed("a worker's start", 4*time.Second, func() { w.call(producer, inEveryClass(256)[255], patience) })
	})
}

func TestAStaleViewSaysSo(t *testing.T) {
	for _, silence := range []*kind{stalled, blackHoled} {
		simulate(t, busy(), func(w *world) {
			w.sleepUntil(strikeAt)
			defer silence.strike(w, fault{target: viewName})()
			time.Sleep(5 * time.Second)
			w.expect(w.view.Err() != nil, "the view says that all is well")
		})
	}
}

func TestAStallIsNoPermissionError(t *testing.T) {
	simulate(t, quiet(), func(w *world) {
		link := w.link(producerName(0))
		c := w.clientOn(testkit.Must(nats.Connect("", nats.InProcessServer(link), nats.UserInfo(noAskUser, ""),
			nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {}))))
		w.call(c, user(1), patience) // it finds that it may not ask, and does the work itself
		time.Sleep(10 * time.Second)
		time.AfterFunc(4*time.Second, link.suffer(trouble{stalled: true}))
		var calling sync.WaitGroup
		calling.Go(func() { w.call(c, user(2), patience) })
		w.send(c, client.ProducerOptions{}, inEveryClass(1))
		calling.Wait()
	})
}
