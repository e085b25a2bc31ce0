package sim

import (
	"fmt"
	"testing"
	"time"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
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
		last := w.call(station, cells[1], time.Minute)
		w.expect(last.err == nil, "a call behind the burst failed: %v", last.err)
	})
}
