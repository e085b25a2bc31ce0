package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/micro"

	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/inspect/status"
)

// reporters are users who each report at a steady interval, and wait for the answer.
type reporters struct {
	stop    context.CancelFunc
	running sync.WaitGroup

	mu           sync.Mutex
	waits        samples   // in milliseconds
	lost, failed int       // reports that found their user gone, and that ended with an error
	lastLate     time.Time // when the latest answer came that took over 2 s
}

// startReporters spreads the users' reports evenly over the interval, and the users over the stations.
func (l *lab) startReporters(stations []*client.Client, users int, interval time.Duration) *reporters {
	ctx, stop := context.WithCancel(l.ctx)
	r := &reporters{stop: stop}
	for n := range users {
		user, station := radioUser(fmt.Sprint("user-", n), fmt.Sprint("cell-", n/20)), stations[n%len(stations)]
		r.running.Go(func() {
			for wait := interval * time.Duration(n) / time.Duration(users); ; {
				select {
				case <-time.After(wait):
				case <-ctx.Done():
					return
				}
				began := time.Now()
				user.ItemSeq++
				e, err := station.Report(l.ctx, user)
				r.note(time.Since(began), user.ItemSeq > 1 && e.Kind == codec.Assigned, err)
				wait = interval - time.Since(began)%interval
			}
		})
	}
	return r
}

func (r *reporters) note(wait time.Duration, lost bool, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.waits = append(r.waits, milliseconds(wait))
	if wait > 2*time.Second {
		r.lastLate = time.Now()
	}
	if lost {
		r.lost++
	} else if err != nil {
		r.failed++
	}
}

func (r *reporters) end() {
	r.stop()
	r.running.Wait()
}

func (l *lab) status(url string) status.Report {
	return must(must(status.NewSource(must(store.Open(l.ctx, l.connect(url))))).Report(l.ctx))
}

// outage kills the bus for 15 s under 50,000 users, whose ttl is 8 s longer than their interval.
func outage(l *lab) {
	const users, interval = 50_000, 15 * time.Second
	header("users who expired", "calls that failed", "s from the bus's return to the last late answer",
		"replies a decision", "s paused")
	for range *repeats {
		server := l.cluster(1)
		for range 2 {
			l.worker("--mobile", "--ttl=23s", "--nats-url", server.URL)
		}
		stations, conns := make([]*client.Client, 200), make([]*nats.Conn, 200)
		for i := range stations {
			conns[i] = must(nats.Connect(server.URL)) // with the library's defaults
			stations[i] = must(client.New(conns[i], ""))
			l.cleanups = append(l.cleanups, conns[i].Close, stations[i].Close)
		}
		r := l.startReporters(stations, users, interval)
		l.sleep(interval + 2*time.Second)
		server.Nodes[0].Stop(os.Kill)
		l.sleep(15 * time.Second)
		replies, answers := 0.0, -len(r.waits)
		for _, conn := range conns {
			replies -= float64(conn.Stats().InMsgs)
		}
		check(server.StartNode(l.ctx, 0))
		returned := time.Now()
		l.sleep(2 * interval)
		r.end()
		for _, conn := range conns {
			replies += float64(conn.Stats().InMsgs)
		}
		report := l.status(server.URL)
		row(commas(max(int(report.Expired), r.lost)), commas(r.failed),
			fmt.Sprintf("%.1f", r.lastLate.Sub(returned).Seconds()),
			fmt.Sprintf("%.2f", replies/float64(answers+len(r.waits))), fmt.Sprintf("%.0f", report.Paused))
	}
}

// flood has one client keep 3,000 calls of 1,000 reports out, beside 40 users who report every second.
func flood(l *lab) {
	const length = 20 * time.Second
	header("bus", "others' p50 ms", "their longest", "lost or failed", "flooder's calls answered", "refused",
		"failed otherwise", "refusals' p50 ms", "worker's peak MiB")
	for range *repeats {
		for _, kind := range []string{"embedded", "external"} {
			w := l.alone("--mobile", "--ttl=10s")
			if kind == "external" {
				w = l.worker("--mobile", "--ttl=10s", "--nats-url", l.cluster(1).URL)
			}
			r := l.startReporters([]*client.Client{l.client(w.URL), l.client(w.URL)}, 40, time.Second)
			l.sleep(2 * time.Second)
			answered, refusals, failed := l.floodCalls(w.URL, length)
			r.end()
			row(kind, fmt.Sprintf("%.0f", r.waits.median()), fmt.Sprintf("%.0f", r.waits.quantile(1)),
				commas(r.lost+r.failed), commas(answered), commas(len(refusals)), commas(failed),
				fmt.Sprintf("%.0f", append(refusals, 0).median()), fmt.Sprintf("%.0f", memoryMiB(w, "VmHWM")))
		}
	}
}

// floodCalls sends the next call as soon as one has ended, however it did.
func (l *lab) floodCalls(url string, length time.Duration) (answered int, refusals samples, failed int) {
	conn, began := l.connect(url).Conn, time.Now()
	var calling sync.WaitGroup
	var mu sync.Mutex
	payloads := make([][]byte, 100)
	for n := range payloads {
		var reports codec.Encoder
		for i := range 1000 {
			user := radioUser(fmt.Sprint(i), fmt.Sprint("flood-", n, "-", i/20))
			user.Op = codec.Report
			reports.AddRequest(&user)
		}
		payloads[n] = reports.Bytes()
	}
	for n := range 3000 {
		calling.Go(func() {
			for time.Since(began) < length {
				sent := time.Now()
				reply, err := conn.Request("pack.ask", payloads[n%len(payloads)], 5*time.Second)
				took := milliseconds(time.Since(sent))
				mu.Lock()
				switch {
				case err == nil && len(reply.Data) > 0:
					answered++
				case err == nil && reply.Header.Get(micro.ErrorCodeHeader) == "429":
					refusals = append(refusals, took)
				case errors.Is(err, nats.ErrConnectionClosed):
					check(err)
				default:
					failed++
				}
				mu.Unlock()
			}
		})
	}
	calling.Wait()
	return answered, refusals, failed
}
