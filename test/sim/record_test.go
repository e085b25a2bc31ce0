package sim

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/testkit"
)

// record holds every arrival and every frame of events that the bus has ever stored. It reads
// them without the product's own reader, and before any time passes, so trimming hides nothing.
type record struct {
	mu       sync.Mutex
	messages map[bus.Name][]*stored
}

type stored struct {
	bus.Message
	boot int  // how often the bus had been stopped before
	lost bool // to a power cut

	decode sync.Once
	events []codec.Event
}

// follow is called after each start of the bus, before any host can reach it.
func (r *record) follow(b *bus.Bus, boot int) {
	for _, name := range []bus.Name{bus.Arrivals, bus.Assignments} {
		inbox := b.Conn.NewInbox()
		testkit.Must(b.Conn.Subscribe(inbox, func(m *nats.Msg) {
			meta := testkit.Must(m.Metadata())
			at := bus.Offset{StreamSeq: meta.Sequence.Stream, Time: meta.Timestamp.UnixNano(), Subject: m.Subject}
			r.mu.Lock()
			defer r.mu.Unlock()
			message := bus.Message{Offset: at, Header: m.Header, Data: m.Data}
			r.messages[name] = append(r.messages[name], &stored{Message: message, boot: boot})
		}))
		testkit.Must(b.JS.CreatePushConsumer(context.Background(), b.Name(name), jetstream.ConsumerConfig{
			DeliverSubject: inbox, DeliverPolicy: jetstream.DeliverNewPolicy,
			AckPolicy: jetstream.AckNonePolicy, MemoryStorage: true,
		}))
	}
}

func (r *record) lose(name bus.Name, since time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, m := range r.messages[name] {
		m.lost = m.lost || m.Time >= since.UnixNano()
	}
}

func (r *record) all(name bus.Name) []*stored {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.messages[name]
}

// events returns the log as it would stand if nothing were trimmed, and the events that power cuts took.
func (r *record) events() (log testkit.History, lost map[codec.Event]bool) {
	log, lost = testkit.History{}, map[codec.Event]bool{}
	frames := map[core.Class][][]codec.Event{}
	for _, m := range r.all(bus.Assignments) {
		m.decode.Do(func() { m.events = testkit.Must(codec.DecodeEvents(nil, m.Data)) })
		if m.lost {
			for _, e := range m.events {
				lost[e] = true
			}
		} else if class, _ := core.ClassOf(m.Subject); len(m.events) > 0 {
			frames[class] = append(frames[class], m.events)
		}
	}
	for class, all := range frames {
		log[class] = slices.Concat(all...)
	}
	return log, lost
}
