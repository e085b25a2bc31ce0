package ask

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/nats-io/nats.go/micro"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/answer"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/core"
)

// serviceVersion is that of the protocol.
const serviceVersion = "1.0.0"

// maxTries is the most that can be admitted together. As many refusals may wait to be sent.
const maxTries = MaxWork / retryWork

// Service answers calls on pack.ask, as one of any number of workers.
//
// The library hands over calls one at a time, and drops them if they pile up. So its goroutine only admits or refuses
// each. Others decode the calls and send the replies, since either can be slow while a flood keeps the connection busy.
type Service struct {
	bus     *bus.Bus
	relay   *Relay
	host    Host
	offered time.Time // a worker offers the service anew after each outage

	admitted, finished, refused chan *Try
	starting, replying          sync.WaitGroup // the goroutines that take from those
	unfinished                  sync.WaitGroup // the admitted tries

	drawing        atomic.Bool
	drawingChanged chan struct{}
	reserve        atomic.Int64
	// Withdraw leaves new calls to the other workers.
	Withdraw func()

	mu       sync.Mutex
	closed   bool
	outcomes map[string]int
	waited   time.Duration // by the calls that were answered
}

// The outcomes of a call, beside the error codes.
const (
	Answered = "answered"
	// BadAddress is a call that was dropped for its reply address.
	BadAddress = "bad_address"
)

// Host is the worker that offers a service.
type Host struct {
	Node    string
	Observe func(outcome string)
	// Stale hears that the worker refuses the calls that it has, since they may be old.
	Stale      func()
	Deployment Deployment
	Exchange   *answer.Exchange
}

// Offer starts the service. It returns [nats.ErrPermissionViolation] if the
// connection may not store requests or hear calls.
func Offer(ctx context.Context, b *bus.Bus, host Host) (*Service, error) {
	// The stream refuses this message, since it names another. So it only tries the permission.
	probe := bus.NewMessage(b.Subject("arrivals"), jetstream.ExpectedStreamHeader, "-", []byte("[]"))
	if err := b.CheckPermission(ctx, probe.Subject, func() error { return b.Conn.PublishMsg(probe) }); err != nil {
		return nil, err
	}
	s := &Service{
		bus: b, relay: NewRelay(b, host.Deployment, host.Exchange), host: host, outcomes: map[string]int{},
		admitted: make(chan *Try, maxTries), finished: make(chan *Try, maxTries), refused: make(chan *Try, maxTries),
		drawingChanged: make(chan struct{}, 1), offered: time.Now(),
	}
	offered, withdraw := context.WithCancel(ctx)
	var keeping sync.WaitGroup
	s.Withdraw = func() {
		withdraw()
		keeping.Wait()
	}
	s.startGoroutines()
	in, err := s.joinQueue(ctx)
	if err != nil {
		s.Close(ctx)
		return nil, err
	}
	keeping.Go(func() { s.stayInQueue(offered, in) })
	return s, nil
}

func (s *Service) startGoroutines() {
	s.starting.Go(func() {
		for t := range s.admitted {
			t.start()
		}
	})
	s.replying.Go(func() {
		for t := range s.refused {
			s.reply(t)
		}
	})
	s.replying.Go(func() {
		for t := range s.finished {
			s.reply(t)
			t.release()
			s.unfinished.Done()
		}
	})
}

// DrawCalls says whether another worker is silent, so that this one should draw its calls away. Reserve is
// how many subscriptions that must leave for other uses.
func (s *Service) DrawCalls(wanted bool, reserve int) {
	s.reserve.Store(int64(reserve))
	if s.drawing.Swap(wanted) != wanted {
		wake(s.drawingChanged)
	}
}

// SetOwners is [Relay.SetOwners].
func (s *Service) SetOwners(owners map[core.Class]string) { s.relay.SetOwners(owners) }

// IsOverloaded reports whether calls have lately been refused, or have waited long to be stored.
func (s *Service) IsOverloaded() bool { return s.relay.admission.isOverloaded() }

// Close withdraws the service, and replies to the calls that it has. It waits for their events only until ctx ends.
func (s *Service) Close(ctx context.Context) {
	s.Withdraw()
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	close(s.admitted)
	close(s.refused)
	s.starting.Wait()
	defer context.AfterFunc(ctx, s.relay.giveUpAll)()
	s.unfinished.Wait()
	close(s.finished)
	s.replying.Wait()
	s.relay.Close()
}

func (s *Service) handle(m *nats.Msg, isFresh func() bool) {
	switch address := m.Reply; {
	case address == "" && len(m.Data) == 0: // a caller that tries its permission to ask
		return
	case address != "" && !bus.MayReplyTo(address):
		s.count(BadAddress, 0)
		return
	}
	receipt, badReceipt := parseReceipt(m.Header.Get(receiptHeader))
	firstTry, badRetry := parseRetry(m.Header.Get(retryHeader))
	timeout, badTimeout := parseMillis(m.Header, timeoutHeader, AnswerTimeout, AnswerTimeout)
	age, badAge := parseMillis(m.Header, ageHeader, 0, oldestDuplicate)
	// While calls from before an outage's end still come in, others wait in their clients, where no worker sees them.
	if age > max(longWait, time.Since(s.offered)) && receipt.Arrival == 0 {
		s.relay.admission.noteOverload()
	}
	t := &Try{relay: s.relay, done: s.finished, err: cmp.Or(badReceipt, badRetry, badTimeout, badAge), request: Request{
		Payload: m.Data, ID: m.Header.Get(idHeader), Receipt: receipt, FirstTry: firstTry,
		address: m.Reply, noReply: m.Reply == "", timeout: timeout, isFresh: isFresh,
	}}
	if !s.offer(t) {
		t.err = fmt.Errorf("%w: this worker is stopping", ErrUnavailable)
		s.reply(t)
	}
}

// offer queues a try to be started or refused. It returns false if the service is closed.
func (s *Service) offer(t *Try) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return false
	}
	if t.err == nil {
		t.err = t.admit()
	}
	switch {
	case t.err == nil:
		s.unfinished.Add(1)
		s.admitted <- t
	case len(s.refused) < cap(s.refused): // or else it times out
		t.request.Payload = nil
		s.refused <- t
	}
	return true
}

func (s *Service) reply(t *Try) {
	reply := &nats.Msg{Subject: t.request.address}
	if t.err == nil {
		s.count(Answered, time.Since(t.ticket.issued))
		events := codec.NewEncoder(t.call.format)
		for i := 0; i < len(t.call.events) && !t.request.noReply; i++ {
			events.AddEvent(&t.call.events[i])
		}
		reply.Data = events.Bytes()
	} else {
		code, text := codeOf(t.err), strings.Join(strings.Fields(t.err.Error()), " ")
		s.count(code, 0)
		reply.Header = nats.Header{micro.ErrorCodeHeader: {code}, micro.ErrorHeader: {text}}
		if t.receipt.Arrival != 0 && t.request.ID != "" {
			reply.Header.Set(receiptHeader, t.receipt.String())
		}
	}
	if reply.Subject != "" {
		_ = s.bus.Conn.PublishMsg(reply) // a caller that gets no reply times out
	}
}

func (s *Service) count(outcome string, waited time.Duration) {
	s.host.Observe(outcome)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.outcomes[outcome]++
	s.waited += waited
}

// stats adds what the library cannot see, since its part ends when a call is queued.
func (s *Service) stats(*micro.Endpoint) any {
	waiting := s.relay.Waiting()
	s.mu.Lock()
	defer s.mu.Unlock()
	return struct {
		Waiting     int            `json:"waiting"`
		Outcomes    map[string]int `json:"outcomes"`
		AverageWait string         `json:"average_wait"`
	}{waiting, maps.Clone(s.outcomes), (s.waited / time.Duration(max(s.outcomes[Answered], 1))).String()}
}
