package sim

import (
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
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
