package sim

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/ask"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/inspect/status"
	"github.com/fragpack/fragpack/internal/testkit"
)

// Computing takes no fake time, so in these scenarios a narrow link is what limits a worker.

const flooderName = "flooder"

// flood makes a single try of a call, and notes what came of each of its requests. One that
// was refused is not noted, so the judge finds it if it was decided all the same.
func (w *world) flood(id string, requests []codec.Request, padding int) error {
	payload := codec.NewEncoder(codec.JSON)
	for i := range requests {
		payload.AddRequest(&requests[i])
	}
	try, began := ask.Request{ID: id, Payload: append(payload.Bytes(), bytes.Repeat([]byte(" "), padding)...)}, w.age()
	events, _, err := ask.Send(context.Background(), w.flooder, try)
	firstRef := try.FirstRef()
	w.seen.Lock()
	defer w.seen.Unlock()
	for i, r := range requests {
		c := &call{request: r, began: began, ended: w.age()}
		switch {
		case err == nil:
			c.reply = events[i]
			c.reply.Ref = firstRef + uint64(i)
		case errors.Is(err, ask.ErrUnanswered), errors.Is(err, ask.ErrGone):
			c.err = context.DeadlineExceeded // it gives up
		default:
			continue
		}
		w.calls = append(w.calls, c)
	}
	return err
}

// floodBriefly sends bursts that fill every worker's window. Their bytes do that, so that the seeds stay quick.
func (w *world) floodBriefly(f fault) (fix func()) {
	ctx, stop := context.WithCancel(context.Background())
	w.sending.Go(func() {
		for burst := 0; burst == 0 || pause(ctx, time.Second); burst++ {
			for n := range 8 * w.plan.workers {
				id := fmt.Sprint("flood-", f.at, "-", burst, "-", n)
				w.sending.Go(func() { _ = w.flood(id, []codec.Request{{ID: id, Cell: "cell-0", W: 1, F: 4}}, 400<<10) })
			}
		}
	})
	return stop
}

func (w *world) status() status.Report {
	ctx := context.Background()
	return testkit.Must(testkit.Must(status.NewSource(testkit.Must(store.Open(ctx, w.bus.Bus)))).Report(ctx))
}

func (w *world) expectNoExpiry() {
	log, _ := w.record.events()
	expired := log.Count(func(e codec.Event) bool { return e.Cause == codec.Expired && strings.HasPrefix(e.ID, "user-") })
	w.expect(expired == 0, "%d users expired, though their stations kept calling", expired)
}

// keepReporting has a user report at a steady interval, from some moment until the traffic ends.
func (w *world) keepReporting(ctx context.Context, station *client.Client, n int, first, interval time.Duration) {
	w.sending.Go(func() {
		user := codec.Request{Op: codec.Report, ID: fmt.Sprint("user-0-", n), Cell: fmt.Sprint("town-", n/20), W: 1, F: 40}
		for wait := first; pause(ctx, wait); {
			user.ItemSeq++
			wait = interval - w.call(station, user, patience).wait()%interval
		}
	})
}

func TestAFloodHurtsOnlyItsSender(t *testing.T) {
	const callsPerSecond, seconds = 40, 8 // about three times what the worker can answer
	p := mobile()
	p.workers, p.stations, p.producers, p.rules.TTL = 1, 0, 0, config.Duration(10*time.Second)
	simulate(t, p, func(w *world) {
		reporting, stop := context.WithCancel(context.Background())
		defer stop()
		station := w.station(0)
		for n := range 40 {
			w.keepReporting(reporting, station, n, time.Duration(n)*25*time.Millisecond, time.Second)
		}
		w.sleepUntil(strikeAt)
		defer w.link(workerName(0)).suffer(trouble{rate: 4 << 20})()
		var flooding sync.WaitGroup
		var refused atomic.Int64
		for n := range callsPerSecond * seconds {
			reports := make([]codec.Request, 1000)
			for i := range reports {
				reports[i] = codec.Request{Op: codec.Report, ID: fmt.Sprint(i), Cell: fmt.Sprint("flood-", i/20), W: 1, F: 40}
			}
			flooding.Go(func() {
				began, err := time.Now(), w.flood(fmt.Sprint(n), reports, 0)
				if errors.Is(err, ask.ErrOverloaded) {
					refused.Add(1)
					w.expect(time.Since(began) < time.Second, "a refusal took %s", time.Since(began))
				} else {
					w.expect(err == nil, "a call that was admitted got %v", err)
				}
			})
			time.Sleep(time.Second / callsPerSecond)
		}
		r := w.status()
		w.expect(r.Overloaded && len(r.Refusing) == 1 && r.ClockStopped, "the operator sees %+v", r)
		flooding.Wait()
		w.expect(refused.Load() > callsPerSecond*seconds/4, "only %d calls were refused", refused.Load())
		slowest := w.longestWait(0, time.Hour)
		t.Logf("%d calls were refused, and the longest wait was %s", refused.Load(), slowest.wait())
		w.expect(slowest.wait() < 3*time.Second, "%s waited too long", slowest)
		time.Sleep(7 * time.Second)
		r = w.status()
		w.expect(!r.Overloaded && !r.ClockStopped && r.Paused > seconds/2, "afterwards the operator sees %+v", r)
		w.expectNoExpiry()
	})
}

func TestManyUsersWhoReturnAfterAnOutageLoseNoChannel(t *testing.T) {
	const users, stationCount, interval, outage = 6000, 24, 15 * time.Second, 15 * time.Second
	p := mobile(fault{restarted, "the bus", interval + 2*time.Second, outage})
	p.stations, p.producers, p.rules.TTL = 0, 0, config.Duration(interval+8*time.Second)
	simulate(t, p, func(w *world) {
		reporting, stop := context.WithCancel(context.Background())
		defer stop()
		firstConn, stations := len(w.conns), make([]*client.Client, stationCount)
		for i := range stations {
			stations[i] = w.station(i)
		}
		for n := range users {
			w.keepReporting(reporting, stations[n%stationCount], n, interval*time.Duration(n)/users, interval)
		}
		for i := range p.workers {
			defer w.link(workerName(i)).suffer(trouble{rate: 2 << 20, delay: 20 * time.Millisecond})()
		}
		w.play()
		returned := w.age()
		time.Sleep(interval + 5*time.Second)
		stop()
		w.expectNoExpiry()
		replies, last := 0, returned
		for _, conn := range w.conns[firstConn:] {
			replies += int(conn.Stats().InMsgs)
		}
		w.seen.Lock()
		defer w.seen.Unlock()
		for _, c := range w.calls {
			if c.began < returned {
				last = max(last, c.ended)
			}
		}
		t.Logf("the last was answered %s after the bus's return; %d calls took %d replies",
			last-returned, len(w.calls), replies)
		w.expect(last-returned < 15*time.Second, "the last call was answered %s after the bus's return", last-returned)
		w.expect(replies < len(w.calls)*3/2, "%d calls took %d replies", len(w.calls), replies)
	})
}

// The workers are never full, so only the calls' own ages show that the outage is not over.
func TestTheTTLWaitsForStationsThatReturnOneByOne(t *testing.T) {
	const stationCount, interval, outage = 12, 15 * time.Second, 15 * time.Second
	p := mobile(fault{restarted, "the bus", interval + 2*time.Second, outage})
	p.stations, p.producers, p.rules.TTL = 0, 0, config.Duration(interval+6*time.Second)
	simulate(t, p, func(w *world) {
		reporting, stop := context.WithCancel(context.Background())
		defer stop()
		for i := range stationCount {
			w.keepReporting(reporting, w.station(2*i), i, 3*time.Second, interval)
			w.sending.Go(func() {
				w.sleepUntil(interval + 2*time.Second)
				defer w.link(stationName(2 * i)).suffer(trouble{cut: true})()
				time.Sleep(outage + time.Duration(i)*time.Second)
			})
		}
		w.play()
		time.Sleep(2 * interval)
		w.expectNoExpiry()
		w.expect(!w.status().ClockStopped, "the ttl is still paused")
	})
}

func TestACallWhoseCallerHasGivenUpIsNotStored(t *testing.T) {
	simulate(t, quiet(), func(w *world) {
		station := w.station(0)
		w.call(station, user(0), patience)
		defer w.link(workerName(0)).suffer(trouble{delay: 200 * time.Millisecond})()
		w.sending.Go(func() { w.call(station, user(1), patience) }) // its write holds up the next
		time.Sleep(10 * time.Millisecond)
		w.call(station, user(2), 100*time.Millisecond)
		time.Sleep(3 * time.Second)
		_, hasFirst := w.view.Item("north", user(1).ID)
		_, hasSecond := w.view.Item("north", user(2).ID)
		w.expect(hasFirst && !hasSecond, "the patient user is live: %t, and the one who gave up: %t", hasFirst, hasSecond)
	})
}

func TestInASteadyStateNoWorkerReadsTheLog(t *testing.T) {
	for _, format := range []string{"msgpack", "json"} {
		p := mobile()
		p.workers, p.rules.EventFormat = 4, format
		simulate(t, p, func(w *world) {
			everyClass := append(inEveryClass(p.rules.ClassCount), codec.Request{Cell: "no id"})
			w.send(w.connect("other"), client.ProducerOptions{}, everyClass)
			time.Sleep(15 * time.Second) // for the classes to find their places
			reads := testkit.Must(w.bus.Conn.SubscribeSync("$JS.API.CONSUMER.CREATE.pack_assignments.>"))
			payload := `[{"id":"faulty","w":"1"}]`
			reply := testkit.Must(w.flooder.Conn.Request("pack.ask", []byte(payload), ask.AnswerTimeout))
			rejection := testkit.Must(codec.DecodeEvents(nil, reply.Data))[0]
			w.seen.Lock()
			w.calls = append(w.calls, &call{request: codec.Request{ID: "faulty"}, reply: rejection})
			w.seen.Unlock()
			for range 20 {
				w.expect(w.flood(fmt.Sprint(w.age()), everyClass[:p.rules.ClassCount], 0) == nil, "a call of every class failed")
				time.Sleep(200 * time.Millisecond)
			}
			_, err := reads.NextMsg(time.Millisecond)
			w.expect(errors.Is(err, nats.ErrTimeout), "a worker has read the log")
		})
	}
}

func TestStatusSaysHowLongRequestsWait(t *testing.T) {
	simulate(t, apart(), func(w *world) {
		w.endTraffic()
		producer, south := w.connect("other"), codec.Request{ID: "a", Cell: "south", W: 1, F: 4}
		expectWait := func(what string, least, most float64, overloaded bool) {
			r := w.status()
			w.expect(least <= r.Wait && r.Wait <= most && r.Overloaded == overloaded,
				"%s, the oldest request has waited %.2f s, and overloaded is %t", what, r.Wait, r.Overloaded)
		}
		w.send(producer, client.ProducerOptions{}, []codec.Request{south})
		time.Sleep(10 * time.Second)
		expectWait("when all is answered", 0, 0.1, false)

		for i, what := range []string{"with no partitioner", "with a class that is unserved"} {
			fix := w.workers[workerName(i)].hold((*process).kill)
			time.Sleep(time.Second / 2)
			for range 4 {
				w.send(producer, client.ProducerOptions{}, []codec.Request{south})
				time.Sleep(time.Second)
			}
			expectWait(what, 4, 4.6, false)
			fix()
			time.Sleep(5 * time.Second)
		}

		fix := w.link(workerName(0)).suffer(trouble{rate: 1 << 20})
		w.send(producer, client.ProducerOptions{}, comeAndGo("south", 8<<20))
		time.Sleep(5 * time.Second)
		expectWait("behind a slow partitioner", 4.5, 5.5, true)
		share := w.status().Utilization[workerName(0)]
		w.expect(share > 0.8, "the slow worker's utilization is %.2f", share)
		fix()
	})
}

func TestAWriteRateHoldsThePartitionerBack(t *testing.T) {
	p := quiet()
	p.writeRate = 1 << 20
	simulate(t, p, func(w *world) {
		requests := comeAndGo("north", 4<<20) // which are stored three times
		w.send(w.connect(producerName(0)), client.ProducerOptions{MaxBatch: 100}, requests)
		time.Sleep(6 * time.Second)
		log, _ := w.record.events()
		w.expect(len(requests)/3 < log.Len() && log.Len() < len(requests)*2/3,
			"%d of %d are answered", log.Len(), len(requests))
		time.Sleep(10 * time.Second)
	})
}
