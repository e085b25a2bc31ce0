// Package answer carries a call's events from the owner of their class to the worker that has the call.
//
// That worker stores the call, and then sends the owner a [Query] for its place among the arrivals. The
// owner responds from a [Cache] of its latest commits, as soon as it has committed that far.
//
// All this only saves reading the log. A response holds nothing but committed events, and
// whatever it lacks is still looked for in the log. So a lost message or a stale owner costs time alone.
package answer

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/core"
)

// Local is the address by which a worker reaches itself, in memory.
const Local = "local"

const addressPrefix = "calls-"

// The last tokens of a worker's subjects. They lie among those of the owners, so they need no further permission.
const (
	queriesToken = "queries" // the sender's address, a space, and then queries
	eventsToken  = "events"  // a count, that many ids of queries, and then an array of events
)

var order = binary.LittleEndian

// Query asks for a class's events of some records of one arrival.
type Query struct {
	ID          uint64 // comes back in the response
	Arrival     uint64
	First, Last uint32 // indexes in the arrival
	Class       core.Class
}

// Receiver is given events, and the ids of the queries that will get no more.
type Receiver func(events []codec.Event, finished []uint64)

// Exchange is one worker's end of the protocol, as an owner and as a sender of queries. It is safe for concurrent use.
type Exchange struct {
	// Address is where other workers reach this one. It is empty until Listen has succeeded.
	Address string

	bus          *bus.Bus
	format       codec.Format // of the log
	messageBytes int          // at which a message is closed
	sub          *nats.Subscription
	receiver     atomic.Pointer[Receiver]

	mu      sync.Mutex
	caches  map[core.Class]*Cache
	frames  []*frame // of all the caches, oldest first
	bytes   int
	queried time.Time
}

// NewExchange returns an exchange that works only within its worker, until Listen is called.
func NewExchange(b *bus.Bus, format codec.Format) *Exchange {
	return &Exchange{bus: b, format: format, messageBytes: b.FrameBytes(), caches: map[core.Class]*Cache{}}
}

// Listen gives the exchange an address. It returns [nats.ErrPermissionViolation] if the connection may not have one.
func (x *Exchange) Listen(ctx context.Context) error {
	address := addressPrefix + rand.Text()[:10]
	err := x.bus.CheckPermission(ctx, address, func() (err error) {
		x.sub, err = x.bus.Conn.Subscribe(x.subject(address, "*"), x.handle)
		return errors.Join(err, x.bus.Conn.Publish(x.subject(address, eventsToken), nil))
	})
	if err == nil {
		x.Address = address
	}
	return err
}

// Close stops listening.
func (x *Exchange) Close() {
	if x.sub != nil {
		_ = x.sub.Unsubscribe() // fails only if the connection is gone
	}
}

// OnResponse says who gets the responses to this worker's queries.
func (x *Exchange) OnResponse(receiver Receiver) { x.receiver.Store(&receiver) }

// Send puts queries to the worker at an address. For [Local], the receiver may be called before Send returns.
func (x *Exchange) Send(address string, queries []Query) {
	if address == Local {
		x.serve(Local, queries)
		return
	}
	for some := range slices.Chunk(queries, x.messageBytes/binary.Size(Query{})) {
		data, _ := binary.Append([]byte(x.Address+" "), order, some) // a query has a fixed size
		x.publish(address, queriesToken, data)
	}
}

func (x *Exchange) subject(address, token string) string {
	return x.bus.Subject("owner", address, token)
}

func (x *Exchange) publish(address, token string, data []byte) {
	_ = x.bus.Conn.Publish(x.subject(address, token), data) // after a failure the call times out, and is tried again
}

func (x *Exchange) handle(m *nats.Msg) {
	switch m.Subject[strings.LastIndexByte(m.Subject, '.')+1:] {
	case eventsToken:
		x.receive(m.Data)
	case queriesToken:
		sender, data, _ := bytes.Cut(m.Data, []byte(" "))
		queries := make([]Query, len(data)/binary.Size(Query{}))
		if _, err := binary.Decode(data, order, queries); err == nil && bytes.HasPrefix(sender, []byte(addressPrefix)) {
			x.serve(string(sender), queries)
		}
	}
}

// response is what one worker is about to be sent.
type response struct {
	events   [][]byte // as the log has them
	size     int
	finished []uint64
}

// responses holds the messages for each address, in order.
type responses map[string][]*response

// open returns a response for an address that has room for one more event or id.
func (all responses) open(address string, limit int) *response {
	if list := all[address]; len(list) == 0 || list[len(list)-1].size >= limit {
		all[address] = append(list, new(response))
	}
	return all[address][len(all[address])-1]
}

// respond is called without the lock, since a local receiver takes its own.
func (x *Exchange) respond(all responses) {
	for address, list := range all {
		for _, r := range list {
			data := order.AppendUint32(make([]byte, 0, r.size+16), uint32(len(r.finished)))
			for _, id := range r.finished {
				data = order.AppendUint64(data, id)
			}
			data = core.AppendArray(data, x.format, r.events)
			if address == Local {
				x.receive(data)
			} else {
				x.publish(address, eventsToken, data)
			}
		}
	}
}

func (x *Exchange) receive(data []byte) {
	receiver := x.receiver.Load()
	if receiver == nil || len(data) < 4 || uint64(order.Uint32(data)) > uint64(len(data)-4)/8 {
		return
	}
	finished := make([]uint64, order.Uint32(data))
	data = data[4:]
	for i := range finished {
		finished[i], data = order.Uint64(data), data[8:]
	}
	events, _ := codec.DecodeEvents(nil, data) // none on an error, so they are looked for in the log
	(*receiver)(events, finished)
}
