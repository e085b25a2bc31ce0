package sim

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/testkit"
)

// These scenarios hold a station's wait to its limits while one worker of two fails.

// eachWorker runs a test against the worker that has the partitioner, and against the other.
func eachWorker(t *testing.T, test func(t *testing.T, worker string)) {
	for i := range 2 {
		t.Run(workerName(i), func(t *testing.T) { test(t, workerName(i)) })
	}
}

func TestAKilledWorkerCostsUnderASecond(t *testing.T) {
	eachWorker(t, func(t *testing.T, worker string) {
		w := simulate(t, busy(fault{killed, worker, strikeAt, 6 * time.Second}), (*world).play)
		expectWaits(t, w, 0, time.Second)
	})
}

func TestASilentWorkerCostsUnderFourSeconds(t *testing.T) {
	for name, silence := range map[string]*kind{"frozen": frozen, "black hole": blackHoled, "deaf": deaf, "mute": mute} {
		t.Run(name, func(t *testing.T) {
			eachWorker(t, func(t *testing.T, worker string) {
				p := busy(fault{silence, worker, strikeAt, 9 * time.Second})
				p.rules.TTL = config.Duration(6 * time.Second)
				w := simulate(t, p, func(w *world) {
					w.play()
					log, _ := w.record.events()
					expired := log.Count(func(e codec.Event) bool { return e.Cause == codec.Expired && e.ID[0] == 'u' })
					w.expect(expired == 0, "%d users expired, though their stations kept calling", expired)
				})
				expectWaits(t, w, 0, 4*time.Second)
				expectWaits(t, w, strikeAt+4*time.Second, time.Second/2)
			})
		})
	}
}

func TestALimitOnSubscriptionsDoesNotSlowATakeover(t *testing.T) {
	eachWorker(t, func(t *testing.T, worker string) {
		p := busy(fault{frozen, worker, strikeAt, 15 * time.Second})
		p.maxSubscriptions, p.rules.ClassCount = 100, 16
		w := simulate(t, p, func(w *world) {
			w.send(w.connect("other"), client.ProducerOptions{}, inEveryClass(p.rules.ClassCount))
			w.play()
		})
		expectWaits(t, w, 0, 4*time.Second)
	})
}

func TestALimitOnConsumersDoesNotSlowATakeover(t *testing.T) {
	for fate, limit := range map[*kind]time.Duration{killed: time.Second, frozen: 4 * time.Second} {
		eachWorker(t, func(t *testing.T, worker string) {
			p := busy(fault{fate, worker, strikeAt, 6 * time.Second})
			p.maxConsumers, p.rules.ClassCount = 16+4, 16
			w := simulate(t, p, func(w *world) {
				w.send(w.connect("other"), client.ProducerOptions{}, inEveryClass(p.rules.ClassCount))
				w.sleepUntil(strikeAt)
				for i, r := range inEveryClass(p.rules.ClassCount) {
					station := w.station(i % p.stations)
					r.ID = "late"
					time.AfterFunc(time.Millisecond, func() { w.call(station, r, patience) })
				}
				w.play()
			})
			expectWaits(t, w, 0, limit)
		})
	}
}

func TestAWorkerThatWakesWritesNoOldCall(t *testing.T) {
	p := quiet()
	p.workers = 2
	simulate(t, p, func(w *world) {
		station := w.station(0)
		forAll := func(do func(codec.Request)) {
			var calls sync.WaitGroup
			for n := range 100 {
				calls.Go(func() { do(user(n)) })
			}
			calls.Wait()
		}
		forAll(func(r codec.Request) { w.call(station, r, patience) })
		w.sleepUntil(strikeAt)
		thaw := w.link(workerName(1)).suffer(trouble{stalled: true})
		forAll(func(r codec.Request) {
			release := r
			release.Op = codec.Release
			w.call(station, release, 20*time.Millisecond) // the station gives up, and the user returns
			w.call(station, r, 8*time.Second)
		})
		w.sleepUntil(strikeAt + 9*time.Second)
		before := len(w.view.Cell("north"))
		thaw()
		time.Sleep(3 * time.Second)
		after := len(w.view.Cell("north"))
		w.expect(before == 100 && after == before, "old releases removed %d of %d users", before-after, before)
	})
}

func TestATakeoverOfManyClassesFromAfar(t *testing.T) {
	const classCount = 256
	p := quiet()
	p.workers, p.rules.ClassCount = 2, classCount
	w := simulate(t, p, func(w *world) {
		station, requests := w.station(0), inEveryClass(classCount)
		w.send(station, client.ProducerOptions{}, requests)
		for i := range p.workers {
			w.link(workerName(i)).suffer(afar)
		}
		w.sleepUntil(strikeAt)
		defer w.workers[workerName(0)].hold((*process).kill)()
		var calls sync.WaitGroup
		for i, r := range requests {
			r.ID = fmt.Sprint("user-", i)
			calls.Go(func() { w.call(station, r, patience) })
		}
		calls.Wait()
	})
	expectWaits(t, w, 0, 2*time.Second)
}

func TestHedgesDoNotBuryAnOverloadedDeployment(t *testing.T) {
	for _, stations := range []int{1, 200} {
		t.Run(fmt.Sprint(stations, " stations"), func(t *testing.T) {
			simulate(t, quiet(), func(w *world) { w.overload(t, stations) })
		})
	}
}

// overload has so many users call that each waits a second. The deployment is a stand-in, because
// a real worker takes no fake time to compute. It is the worst one: a hedge costs it as much as a call.
func (w *world) overload(t *testing.T, stationCount int) {
	const users, perTry = 200, 5 * time.Millisecond
	var tries, answers atomic.Int64
	answer := new(codec.Encoder)
	answer.AddEvent(&codec.Event{Kind: codec.Assigned, Seq: 1})
	service := testkit.Must(w.bus.Conn.Subscribe("busy.ask", func(m *nats.Msg) {
		if m.Reply != "" { // or it only tries the permission to ask
			time.Sleep(perTry)
			tries.Add(1)
			_ = m.Respond(answer.Bytes())
		}
	}))
	defer func() { _ = service.Unsubscribe() }()
	w.station(0)
	stations := make([]*client.Client, stationCount)
	for i := range stations {
		stations[i] = testkit.Must(client.New(w.conns[len(w.conns)-1], "busy"))
	}
	var calling sync.WaitGroup
	defer calling.Wait()
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	for n := range users {
		calling.Go(func() {
			for ctx.Err() == nil {
				_, err := stations[n%stationCount].Assign(ctx, user(n))
				w.expect(err == nil || ctx.Err() != nil, "a call failed: %v", err)
				answers.Add(1)
			}
		})
	}
	// Stations that have each made only one call cannot know yet that the deployment is slow.
	for _, mostTries := range []float64{3, 1.05} {
		time.Sleep(20 * time.Second)
		each := float64(tries.Swap(0)) / float64(answers.Swap(0))
		t.Logf("up to %s, an answer took %.2f tries", w.age(), each)
		w.expect(each <= mostTries, "an answer still takes %.2f tries", each)
	}
}
