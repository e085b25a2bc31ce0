package sim

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/frame"
	"github.com/fragpack/fragpack/internal/testkit"
)

// comeAndGo returns requests that leave no item, and take about so many bytes as class frames.
func comeAndGo(cell string, bytes int) (requests []codec.Request) {
	const idBytes, pairBytes = 250, 2 * 275
	for i := range bytes / pairBytes {
		r := codec.Request{ID: fmt.Sprintf("%0*d", idBytes, i), Cell: cell, W: 1, F: 4}
		requests = append(requests, r, codec.Request{Op: codec.Release, ID: r.ID, Cell: cell, W: r.W, F: r.F})
	}
	return requests
}

// The streams are those of the smallest account. Class 1 has no worker and fills the classes stream, while
// class 0 fills half of the log with events that no checkpoint counts. Each stream then waits for the other.
func TestABurstThatFillsEveryStreamIsAnswered(t *testing.T) {
	p := quiet()
	p.rules.ClassCount, p.rules.EventFormat = 2, "json"
	p.pin = func(host string, settings *config.Worker) {
		settings.Storage.MaxBacklog, settings.Storage.Retention.Size = 16<<20, 4<<20
		if host == workerName(0) {
			settings.Classes = testkit.Must(classes.ParseSet("0"))
		}
	}
	simulate(t, p, func(w *world) {
		w.bus.limit(bus.Assignments, 8<<20)
		station, cells := w.station(0), inEveryClass(2)
		w.call(station, cells[0], patience)
		w.send(station, client.ProducerOptions{}, comeAndGo(cells[1].Cell, 13<<20))
		time.Sleep(strikeAt)
		w.send(station, client.ProducerOptions{}, comeAndGo(cells[0].Cell, 4<<20))
		time.Sleep(strikeAt)
		w.addWorker(workerName(1))
		w.expectAnswer(station, cells[1])
	})
}

// The snapshots stream has room for four copies of the items, and the burst makes more due than can be synced.
func TestSnapshotsInABurstLeaveRoomForTheNext(t *testing.T) {
	p := quiet()
	p.rules.ClassCount = 1
	p.pin = func(_ string, settings *config.Worker) {
		settings.TrimDelay, settings.Storage.Retention.Size = 5*time.Second, 18<<20
	}
	var live, churn []codec.Request
	for i := range 20_000 {
		live = append(live, codec.Request{ID: fmt.Sprintf("%021d", i), Cell: fmt.Sprint("c", i/100), W: 1, F: 4})
	}
	for range 25_000 {
		churn = append(churn, user(1), codec.Request{Op: codec.Release, ID: user(1).ID, Cell: user(1).Cell})
	}
	simulate(t, p, func(w *world) {
		w.bus.limit(bus.Assignments, 36<<20)
		w.bus.limit(bus.Snapshots, int64(175*len(live)))
		station := w.station(0)
		w.send(station, client.ProducerOptions{}, live)
		for range 16 {
			time.Sleep(250 * time.Millisecond)
			w.send(station, client.ProducerOptions{}, churn)
		}
		w.expectAnswer(station, user(2))
	})
}

// Ticks pile up beside a partitioner that cannot write, and take more room as frames than as arrivals.
func TestABacklogOfTicksIsRoutedInRoundsThatFit(t *testing.T) {
	const classCount, ticks = 128, 8000
	p := quiet()
	p.rules.ClassCount, p.rules.TTL = classCount, config.Duration(time.Minute)
	tick := frame.Tick{Kind: frame.Overdue}
	for class := range core.Class(classCount) {
		tick.Classes = append(tick.Classes, class)
	}
	simulate(t, p, func(w *world) {
		station, out := w.station(0), w.bus.NewPublisher()
		defer out.Close()
		w.send(station, client.ProducerOptions{}, inEveryClass(classCount))
		time.Sleep(strikeAt)
		w.bus.limit(bus.Classes, 5<<20) // a round and a quarter
		fix := w.workers[workerName(0)].hold((*process).kill)
		for range ticks {
			testkit.Must(store.WriteTick(context.Background(), w.bus.Bus, out, tick))
			time.Sleep(time.Millisecond)
		}
		fix()
		w.expectAnswer(station, user(1))
	})
}

func (w *world) expectAnswer(station *client.Client, r codec.Request) {
	last := w.call(station, r, time.Minute)
	w.expect(last.err == nil, "a call behind the burst failed: %v", last.err)
}
