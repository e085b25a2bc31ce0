package sim

import (
	"context"
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/ask"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/testkit"
)

// These scenarios restart the bus, cut its power or change its leader at the worst moment.

// losing returns what a power cut takes from the named streams. It takes nothing from the others.
func (w *world) losing(loss time.Duration, names ...bus.Name) func(stream string) time.Duration {
	return func(stream string) time.Duration {
		for _, name := range names {
			if stream == w.bus.Name(name) {
				return loss
			}
		}
		return -time.Second
	}
}

// callUnheard makes some calls whose replies are lost, and lets the bus go away meanwhile.
func (w *world) callUnheard(station *client.Client, outage func() (fix func())) {
	w.call(station, user(0), patience)
	time.Sleep(time.Second)
	hearAgain := w.link(stationName(0)).suffer(trouble{deaf: true})
	var calls sync.WaitGroup
	for n := range 20 {
		calls.Go(func() {
			c := w.call(station, user(1+n), patience)
			w.expect(c.reply.Kind == codec.Assigned, "%s got %s and %v", c, c.reply.AppendJSON(nil), c.err)
		})
	}
	fix := outage()
	time.Sleep(time.Second)
	fix()
	hearAgain()
	calls.Wait()
}

func TestACallIsDecidedOnceThoughTheBusForgetsItsID(t *testing.T) {
	for name, outage := range map[string]func(w *world) func(){
		"trimmed": func(w *world) func() {
			time.Sleep(4 * time.Second)
			return w.stopBus()
		},
		"trimmed early": func(w *world) func() {
			defer w.fill(bus.Arrivals)()
			time.Sleep(4 * time.Second)
			return w.stopBus()
		},
		"only in the log": func(w *world) func() {
			time.Sleep(time.Second / 2)
			return w.cutPower(w.losing(syncInterval, bus.Arrivals, bus.Classes), false)
		},
		"only in a class frame": func(w *world) func() {
			time.Sleep(time.Second / 2)
			return w.cutPower(w.losing(syncInterval, bus.Arrivals, bus.Assignments), false)
		},
		"only in a class frame, with no worker yet": func(w *world) func() {
			time.Sleep(time.Second / 2)
			time.AfterFunc(10*time.Second, w.workers[workerName(0)].hold((*process).kill))
			return w.cutPower(w.losing(syncInterval, bus.Arrivals, bus.Assignments), false)
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, quiet(), func(w *world) { w.callUnheard(w.station(0), func() func() { return outage(w) }) })
		})
	}
}

// settled is the progress of classes that have answered all that they were given.
type settled struct{}

func (settled) Classifiers() []*codec.Classifier              { return nil }
func (settled) Passed(context.Context) (uint64, bool)         { return 0, true }
func (settled) CaughtUp(context.Context, []codec.Record) bool { return true }

// One try waits in a relay's queue, while another is decided and a power cut takes its arrival.
func TestATryThatIsQueuedThroughAPowerCutIsNotStoredAgain(t *testing.T) {
	simulate(t, quiet(), func(w *world) {
		w.call(w.station(0), user(0), patience)
		time.Sleep(2 * syncInterval)
		direct := testkit.Must(bus.New(w.conns[len(w.conns)-1], config.DefaultNamespace, ""))
		w.connect("other")
		relay := ask.NewRelay(testkit.Must(bus.New(w.conns[len(w.conns)-1], config.DefaultNamespace, "")), settled{}, nil)
		defer relay.Close()
		fix := w.link("other").suffer(trouble{stalled: true})
		testkit.Must(relay.Start(ask.Request{Payload: testkit.Must(user(2).MarshalJSON())})) // which holds up the queue
		time.Sleep(time.Millisecond)
		request := ask.Request{ID: "one", Payload: testkit.Must(user(1).MarshalJSON())}
		queued := testkit.Must(relay.Start(request))
		events, _, err := ask.Send(context.Background(), direct, request)
		testkit.Check(t, err)
		events[0].Ref = request.FirstRef()
		w.calls = append(w.calls, &call{request: user(1), reply: events[0]})
		w.cutPower(w.losing(syncInterval, bus.Arrivals, bus.Classes), false)()
		fix()
		time.Sleep(bus.Timeout)
		ctx, cancel := context.WithTimeout(context.Background(), ask.AnswerTimeout)
		defer cancel()
		events, _, err = queued.Wait(ctx)
		w.expect(err == nil && events[0].Kind == codec.Assigned, "the try that waited got %v and %v", events, err)
	})
}

func TestAConsumerThatWasToldOfALossIsStillToldOfAGap(t *testing.T) {
	p := quiet()
	p.retention = 3 * time.Second
	simulate(t, p, func(w *world) {
		station := w.station(0)
		w.call(station, user(1), patience)
		time.Sleep(2 * time.Second)
		w.call(station, user(2), patience)
		time.Sleep(time.Second / 2)
		w.cutPower(w.losing(syncInterval, bus.Arrivals, bus.Classes, bus.Assignments), false)()
		time.Sleep(2 * time.Second)
		// An event of another class has the consumer store its place, with no word of the first class since the loss.
		w.call(station, codec.Request{ID: "elsewhere", Cell: "south", W: 1, F: 4}, patience)
		time.Sleep(2 * time.Second)
		w.call(station, user(3), patience)
		time.Sleep(10 * time.Millisecond)
		defer w.consumer.crash()()
		for n := range 15 {
			w.call(station, user(4+n), patience)
			time.Sleep(time.Second)
		}
	})
}

func TestAPowerCutThatSparesTheIndex(t *testing.T) {
	p := busy()
	simulate(t, p, func(w *world) {
		w.sleepUntil(strikeAt)
		w.plan.faults = []fault{{indexKept, "the bus", strikeAt, 0}}
		w.cutPower(func(string) time.Duration { return 200 * time.Millisecond }, true)()
	})
}

// The consumer's last event is in the hole. It may be its class's first, or lie behind events that were trimmed.
func TestAConsumerIsToldOfAHole(t *testing.T) {
	for name, idle := range map[string]time.Duration{"first": 0, "recent": 2 * time.Second, "trimmed": 20 * time.Second} {
		t.Run(name, func(t *testing.T) {
			p := quiet()
			p.retention = 3 * time.Second
			simulate(t, p, func(w *world) {
				station := w.station(0)
				if idle > 0 {
					w.call(station, user(0), patience)
				}
				time.Sleep(2*syncInterval + idle)
				for n := range 3 {
					w.call(station, user(1+n), patience)
				}
				time.Sleep(50 * time.Millisecond)
				w.loseLastCalls()
				for n := range 3 {
					w.call(station, user(4+n), patience)
				}
				w.eventually("the consumer was not told", func() error {
					w.consumer.mu.Lock()
					defer w.consumer.mu.Unlock()
					return testkit.Want(w.consumer.rewound, "ErrRewound")
				})
			})
		})
	}
}

func TestAPowerCutTakesEveryArrivalThatThereEverWas(t *testing.T) {
	simulate(t, quiet(), func(w *world) {
		station := w.station(0)
		time.Sleep(2 * syncInterval)
		w.call(station, user(1), patience)
		time.Sleep(300 * time.Millisecond) // for its checkpoint
		w.call(station, user(2), patience)
		w.cutPower(w.losing(syncInterval, bus.Arrivals), true)()
	})
}

// Something is stored in the emptied streams before the worker is back.
func TestAPowerCutJustAfterTheFirstStartTakesTheSettings(t *testing.T) {
	simulate(t, quiet(), func(w *world) {
		producer := w.connect("other")
		w.call(w.station(0), user(1), patience)
		defer w.link("worker0").suffer(trouble{cut: true})()
		w.cutPower(func(string) time.Duration { return syncInterval }, false)()
		w.send(producer, client.ProducerOptions{}, []codec.Request{user(2)})
		time.Sleep(time.Second) // the durable consumer has lost its first place too, and takes a new one
	})
}

func (w *world) loseLastCalls() {
	w.cutPower(w.losing(200*time.Millisecond, bus.Arrivals, bus.Classes, bus.Assignments), true)()
}

func TestAConsumerThatReturnsIsToldOfAHoleAtTheFront(t *testing.T) {
	p := quiet()
	p.retention = 20 * time.Second
	simulate(t, p, func(w *world) {
		station := w.station(0)
		w.call(station, user(0), patience)
		time.Sleep(15 * time.Second)
		w.call(station, user(1), patience)
		time.Sleep(20 * time.Millisecond)
		ctx, options := context.Background(), client.ConsumerOptions{Durable: "away"}
		w.expect(testkit.Must(station.Consume(ctx, options)).Close(ctx) == nil, "the place is not stored")
		w.loseLastCalls()
		w.call(station, user(2), patience)
		w.call(station, user(3), patience)
		time.Sleep(15 * time.Second) // the first event ages out, so no older frame shows the hole
		back := testkit.Must(station.Consume(ctx, options))
		defer back.Stop()
		e, err := back.Next(ctx)
		w.expect(errors.Is(err, client.ErrRewound), "it gets event %d and %v", e.Seq, err)
	})
}

func TestAViewThatStartsBehindAHoleSeesTheNextPowerCut(t *testing.T) {
	simulate(t, quiet(), func(w *world) {
		station := w.station(0)
		for n := range 2 {
			w.call(station, user(n), patience)
			time.Sleep(3 * time.Second)
			w.call(station, user(10+n), patience)
			w.view.Close()
			w.view = testkit.Must(station.View(context.Background(), client.ViewOptions{}))
			w.loseLastCalls()
		}
		w.call(station, user(20), patience)
	})
}

// While a stream is full, the only acks that it gives are the second ones of earlier writes.
func TestAnAckThatComesTwiceLosesNothing(t *testing.T) {
	for _, stream := range []bus.Name{bus.Arrivals, bus.Classes, bus.Assignments} {
		t.Run(string(stream), func(t *testing.T) {
			twice := fault{ackedTwice, "the bus", strikeAt, 3 * time.Second}
			simulate(t, busy(twice, fault{full, string(stream), strikeAt + time.Second, time.Second}), (*world).play)
		})
	}
}

// The class's last commit names an arrival that the power cut takes, and the next call gets an earlier sequence.
func TestACallThatWaitsAfterAPowerCutIsNotGivenUpForLost(t *testing.T) {
	p := apart()
	p.stations, p.producers = 0, 0
	simulate(t, p, func(w *world) {
		station, south := w.station(0), codec.Request{ID: "a", Cell: "south", W: 1, F: 4}
		w.call(station, south, patience)
		time.Sleep(2 * syncInterval)
		for range 30 {
			w.call(station, south, patience)
		}
		time.Sleep(300 * time.Millisecond) // for their checkpoint
		time.AfterFunc(15*time.Second, w.workers[workerName(1)].hold((*process).kill))
		w.cutPower(w.losing(syncInterval, bus.Arrivals), false)()
		time.Sleep(2 * time.Second)
		c := w.call(station, south, patience)
		w.expect(c.err == nil, "%s failed: %v", c, c.err)
	})
}

// A full stream used to be trimmed at once, and a cut then took requests that were stored long before.
func TestAPowerCutBesideAFullStreamTakesOnlyTheLastSecond(t *testing.T) {
	for _, name := range []bus.Name{bus.Arrivals, bus.Classes} {
		for cut := 5 * time.Second; cut < 6*time.Second; cut += 300 * time.Millisecond {
			takesLaterStreams := &kind{text: "%s loses the end of the later streams", losesData: true,
				strike: func(w *world, _ fault) func() {
					return w.cutPower(func(stream string) time.Duration {
						if stream == w.bus.Name(bus.Arrivals) || stream == w.bus.Name(name) {
							return 0
						}
						return syncInterval
					}, false)
				}}
			p := busy(fault{full, string(name), strikeAt, 4 * time.Second},
				fault{takesLaterStreams, "the bus", cut, time.Second})
			p.stations, p.users = 1, 5
			simulate(t, p, (*world).play)
		}
	}
}

func TestALostRequestCostsSecondsUnderALongDeadline(t *testing.T) {
	simulate(t, quiet(), func(w *world) {
		c := w.connect("other")
		for lostAfter := time.Duration(0); lostAfter < 10*w.plan.latency; lostAfter += w.plan.latency {
			ctx, cancel := context.WithTimeout(context.Background(), time.Hour)
			time.AfterFunc(lostAfter, func() { time.AfterFunc(time.Second, w.link("other").suffer(trouble{deaf: true})) })
			began := time.Now()
			if events, err := c.Consume(ctx, client.ConsumerOptions{Durable: "mine"}); err == nil {
				events.Stop()
			}
			cancel()
			w.expect(time.Since(began) < 10*time.Second, "a consumer took %s to start or fail", time.Since(began))
			time.Sleep(3 * time.Second)
		}
	})
}

func TestAConsumerThatCannotFindItsPlaceDoesNotSpin(t *testing.T) {
	simulate(t, quiet(), func(w *world) {
		ctx := context.Background()
		events := testkit.Must(w.connect("other").Consume(ctx, client.ConsumerOptions{}))
		defer events.Stop()
		w.call(w.station(0), user(1), patience)
		testkit.Must(events.Next(ctx))
		w.cutPower(func(string) time.Duration { return syncInterval / 10 }, false)()
		time.Sleep(3 * time.Second) // the reader finds the loss
		defer w.link("other").suffer(trouble{cut: true})()
		time.Sleep(time.Second)
		began := time.Now()
		for range 10 {
			_, err := events.Next(ctx)
			w.expect(errors.Is(err, client.ErrUnreadable), "the consumer gives %v", err)
		}
		w.expect(time.Since(began) > time.Second, "ten tries took %s", time.Since(began))
	})
}
