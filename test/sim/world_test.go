package sim

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/dial"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/testkit"
)

// world is a bus, its workers and its users, each on a link of its own.
type world struct {
	plan  plan
	began time.Time
	logs  io.Writer // of the workers

	bus         *busHost
	boots       int
	outages     int                    // the faults that keep the bus down
	reopen      func()                 // fixes the links after an outage
	limits      map[bus.Name]int       // the faults that keep each stream full
	applied     map[bus.Name]bool      // the streams that have a limit now
	links       map[string]*link       // by host
	latency     []func()               // each takes its usual delay from a link
	conns       []*nats.Conn           // of the users
	workers     map[string]*workerHost // by host
	record      record
	classifiers map[bool]*codec.Classifier // by whether the rules are mobile

	users

	mu     sync.Mutex
	broken []string // promises, in the order in which they were broken
}

func newWorld(p plan, dir string, logs io.Writer) *world {
	w := &world{
		plan: p, began: time.Now(), logs: logs, bus: newBusHost(dir),
		limits: map[bus.Name]int{}, applied: map[bus.Name]bool{},
		links: map[string]*link{}, workers: map[string]*workerHost{},
		record: record{messages: map[bus.Name][]*stored{}},
	}
	rules := p.rules
	rules.Mobile = false
	plain := testkit.Must(engine.NewClassifier(rules))
	w.classifiers = map[bool]*codec.Classifier{false: plain, true: plain.Mobile()}
	w.bus.options.MaxSubs = p.maxSubscriptions
	w.bus.start()
	if p.maxConsumers > 0 {
		limits := server.JetStreamAccountLimits{MaxMemory: -1, MaxStore: -1, MaxStreams: -1, MaxConsumers: p.maxConsumers}
		account := w.bus.running.Load().GlobalAccount()
		err := account.UpdateJetStreamLimits(map[string]server.JetStreamAccountLimits{"": limits})
		w.expect(err == nil, "%v", err)
	}
	for i := range p.workers {
		<-w.addWorker(workerName(i)).joined // so the first one has the partitioner
	}
	w.record.follow(w.bus.Bus, 0)
	return w
}

func workerName(i int) string { return fmt.Sprint("worker", i) }

// age is the time since the world began, as failures give it.
func (w *world) age() time.Duration { return time.Since(w.began).Round(time.Millisecond) }

// expect notes a broken promise, unless ok.
func (w *world) expect(ok bool, format string, args ...any) bool {
	if !ok {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.broken = append(w.broken, fmt.Sprintf("at %s, ", w.age())+fmt.Sprintf(format, args...))
	}
	return ok
}

// random returns the source of one actor's choices, which no other's timing can shift.
func (w *world) random(actor string) *rand.Rand {
	var stream uint64
	for _, letter := range actor {
		stream = 31*stream + uint64(letter)
	}
	return rand.New(rand.NewPCG(w.plan.seed, stream))
}

// link returns a host's link. Each has some delay, so that faults strike between a write and its ack.
func (w *world) link(host string) *link {
	if w.links[host] == nil {
		w.links[host] = newLink(w.bus.InProcessConn)
		delay := between(w.random(host+" link"), w.plan.latency/2, w.plan.latency)
		w.latency = append(w.latency, w.links[host].suffer(trouble{delay: delay}))
	}
	return w.links[host]
}

func between(random *rand.Rand, least, most time.Duration) time.Duration {
	return least + time.Duration(random.Int64N(int64(most-least)+1))
}

// connect returns a client on a host of its own, with the connection that the commands use.
func (w *world) connect(host string) *client.Client {
	quiet := slog.New(slog.DiscardHandler)
	return w.clientOn(testkit.Must(dial.Connect(config.Connection{}, quiet, nats.InProcessServer(w.link(host)))))
}

func (w *world) clientOn(conn *nats.Conn) *client.Client {
	c := testkit.Must(client.New(conn, ""))
	w.conns, w.clients = append(w.conns, conn), append(w.clients, c)
	return c
}

func (w *world) cutAll() (fix func()) {
	var fixes []func()
	for _, l := range w.links {
		fixes = append(fixes, l.suffer(trouble{cut: true}))
	}
	return func() {
		for _, fix := range fixes {
			fix()
		}
	}
}

// stopBus returns what starts it again, once no other fault keeps it down.
func (w *world) stopBus() (fix func()) {
	w.outages++
	if w.outages == 1 {
		w.reopen = w.cutAll()
		w.bus.stop()
	}
	return func() {
		w.outages--
		if w.outages == 0 {
			w.boots++
			w.bus.start()
			w.record.follow(w.bus.Bus, w.boots)
			w.applyLimits()
			w.reopen()
		}
	}
}

// cutPower stops the bus, and takes from each stream what it stored in its last moments.
func (w *world) cutPower(loses func(stream string) time.Duration, spareIndex bool) (fix func()) {
	now := time.Now()
	since := func(stream string) time.Time { return now.Add(-loses(stream)) }
	fix = w.stopBus()
	w.bus.loseEnds(since, spareIndex)
	for _, name := range []bus.Name{bus.Arrivals, bus.Assignments} {
		w.record.lose(name, since(w.bus.Name(name)))
	}
	return fix
}

// fill leaves a stream room for a few messages.
func (w *world) fill(name bus.Name) (fix func()) {
	w.limits[name]++
	w.applyLimits()
	return func() {
		w.limits[name]--
		w.applyLimits()
	}
}

func (w *world) applyLimits() {
	for name, faults := range w.limits {
		if full := faults > 0; w.outages == 0 && full != w.applied[name] {
			w.applied[name] = full
			w.bus.limit(name, map[bool]int64{true: 1000, false: -1}[full])
		}
	}
}

// close ends every goroutine, as the bubble demands.
func (w *world) close() {
	w.users.close()
	for _, s := range w.workers {
		s.retire()
	}
	for _, conn := range w.conns {
		conn.Close()
	}
	w.stopBus()
	time.Sleep(time.Minute) // for the server's last timers
}

// pause waits, and reports whether ctx has lasted.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
