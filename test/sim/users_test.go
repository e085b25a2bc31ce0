package sim

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/testkit"
)

// patience is how long a station waits for an answer. It outlasts every plan.
const patience = 3 * time.Minute

const consumerName, viewName = "consumer", "view"

var someCells = []string{"cell-1", "cell-2"}

func stationName(i int) string  { return fmt.Sprint("station", i) }
func producerName(i int) string { return fmt.Sprint("producer", i) }

// users are the programs around the deployment, with all that each has seen.
type users struct {
	clients   []*client.Client
	consumer  *consumer
	view      *client.View
	partView  *client.View // of someCells
	flooder   *bus.Bus
	operators map[string]operator
	isMobile  atomic.Bool // as the stations know

	database  *database
	sinks     map[string]*sinkHost
	stopSinks context.CancelFunc
	sinking   sync.WaitGroup

	stopTraffic context.CancelFunc
	sending     sync.WaitGroup

	sent uint64 // by a scenario's script

	seen     sync.Mutex
	backup   []byte // the latest
	calls    []*call
	produced []uint64 // the refs of the producers' requests
}

// operator makes one change of the rules.
type operator struct {
	*client.Client
	conn *nats.Conn
}

// call is one request of a station, and what came of it.
type call struct {
	request      codec.Request
	from         string // the old cell, if it is a handover
	began, ended time.Duration
	reply        codec.Event // zero if the call failed
	err          error
}

func (c *call) wait() time.Duration { return c.ended - c.began }

func (c *call) String() string {
	return fmt.Sprintf("the call %s, from %s to %s,", testkit.Must(c.request.MarshalJSON()), c.began, c.ended)
}

func (w *world) startUsers() {
	w.consumer = startConsumer(w, w.connect(consumerName))
	w.view = testkit.Must(w.connect(viewName).View(context.Background(), client.ViewOptions{}))
	w.partView = testkit.Must(w.connect(viewName).View(context.Background(), client.ViewOptions{Cells: someCells}))
	w.startSinks()
	w.connect(flooderName)
	w.flooder = testkit.Must(bus.New(w.conns[len(w.conns)-1], config.DefaultNamespace, ""))
	w.operators = map[string]operator{}
	for _, f := range w.plan.faults {
		if f.kind.strikes == theRules || f.kind == backedUp {
			c := w.connect(operatorName(f))
			w.operators[operatorName(f)] = operator{c, w.conns[len(w.conns)-1]}
		}
	}
	w.isMobile.Store(w.plan.rules.Mobile)
	w.began = time.Now()
	var traffic context.Context
	traffic, w.stopTraffic = context.WithCancel(context.Background())
	for i := range w.plan.stations {
		station := w.station(i)
		for n := range w.plan.users {
			user := codec.Request{ID: fmt.Sprint("user-", i, "-", n), Cell: fmt.Sprint("cell-", i+n%2)}
			w.sending.Go(func() { w.serveUser(traffic, station, user) })
		}
	}
	for i := range w.plan.producers {
		producer := w.connect(producerName(i)).NewProducer(client.ProducerOptions{})
		w.sending.Go(func() { w.produce(traffic, producer, i) })
	}
}

// station gives every other station the connection that nats.go makes by default,
// which holds messages back while it reconnects.
func (w *world) station(i int) *client.Client {
	if w.plan.onlyAsk {
		return w.clientOn(testkit.Must(nats.Connect("", nats.InProcessServer(w.link(stationName(i))),
			nats.UserInfo(onlyAskUser, ""), nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {}))))
	}
	if i%2 == 0 {
		return w.connect(stationName(i))
	}
	return w.clientOn(testkit.Must(nats.Connect("", nats.InProcessServer(w.link(stationName(i))),
		nats.IgnoreAuthErrorAbort(), nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {}))))
}

// serveUser makes one call at a time about a user, who comes, stays a while, and goes.
func (w *world) serveUser(traffic context.Context, station *client.Client, user codec.Request) {
	random, live := w.random(user.ID), false
	for pause(traffic, between(random, 0, w.plan.think)) {
		if w.isMobile.Load() {
			user = w.moveUser(station, user, random)
			continue
		}
		next := user
		switch draw := random.IntN(10); {
		case !live:
			next.W, next.F = someSize(random)
		case draw < 2:
			next.Op = codec.Release
		case draw < 6 && w.plan.rules.ClassifyBy == config.ByCell:
			next.Op = codec.Update
			next.W, next.F = someSize(random)
		} // otherwise it renews
		switch reply := w.call(station, next, patience).reply; reply.Kind {
		case codec.Assigned, codec.Duplicate, codec.Updated:
			live, user.W, user.F = true, next.W, next.F
		default:
			live = reply.Reason == codec.IDInUse || (live && reply.Reason == codec.Blocked)
		}
	}
}

func someSize(random *rand.Rand) (w, f float64) {
	f = 1 + 15*random.Float64()
	return f * (0.05 + 0.4*random.Float64()), f
}

// call makes a call, and notes what came of it.
func (w *world) call(station *client.Client, request codec.Request, timeout time.Duration) *call {
	return w.callFrom(station, "", request, timeout)
}

// callFrom is call, or a handover if it names an old cell.
func (w *world) callFrom(station *client.Client, from string, request codec.Request, timeout time.Duration) *call {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	send := station.Assign
	switch request.Op {
	case codec.Update:
		send = station.Update
	case codec.Release:
		send = station.Release
	case codec.Report:
		send = func(ctx context.Context, r codec.Request) (codec.Event, error) {
			return station.Handover(ctx, cmp.Or(from, r.Cell), r)
		}
	default:
	}
	c := &call{request: request, from: from, began: w.age()}
	c.reply, c.err = send(ctx, request)
	c.ended = w.age()
	if c.reply.Kind != "" {
		c.err = nil // a rejection is an answer
	}
	w.seen.Lock()
	defer w.seen.Unlock()
	w.calls = append(w.calls, c)
	return c
}

// produce sends batches of requests, some of them faulty. Their refs count up.
func (w *world) produce(traffic context.Context, producer *client.Producer, i int) {
	rules := w.plan.rules
	rules.Mobile = w.plan.becomesMobile
	random, requests := w.random(producerName(i)), testkit.NewTraffic(w.plan.seed+uint64(i)<<32, rules)
	var refs []uint64
	for pause(traffic, between(random, 0, w.plan.think)) {
		batch := make([]codec.Request, 1+random.IntN(12))
		for n := range batch {
			batch[n] = requests.Request()
			batch[n].Ref = firstProducerRef + uint64(i)<<32 + uint64(len(refs))
			refs = append(refs, batch[n].Ref)
		}
		err := producer.Send(context.Background(), batch...)
		w.expect(err == nil, "%s could not send: %v", producerName(i), err)
	}
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	err := producer.Close(ctx)
	w.expect(err == nil, "%s could not store its requests: %v", producerName(i), err)
	w.seen.Lock()
	defer w.seen.Unlock()
	w.produced = append(w.produced, refs...)
}

// firstProducerRef is above the ref of any call.
const firstProducerRef = 1 << 60

// endTraffic returns once every call has ended, and every producer has stored its requests.
func (u *users) endTraffic() {
	u.stopTraffic()
	u.sending.Wait()
}

func (u *users) close() {
	u.stopSinks()
	u.sinking.Wait()
	u.endTraffic()
	u.consumer.close()
	u.view.Close()
	u.partView.Close()
	for _, c := range u.clients {
		c.Close()
	}
}
