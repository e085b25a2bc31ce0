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

// Service answers calls on pack.ask, as one of any number of workers.
type Service struct {
	bus            *bus.Bus
	relay          *Relay
	host           Host
	ctx            context.Context //nolint:containedctx // It ends the calls that the library's goroutine starts.
	replying       sync.WaitGroup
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
	// The stream refuses this message, since it names another. So it only tries the right.
	probe := bus.NewMessage(b.Subject("arrivals"), jetstream.ExpectedStreamHeader, "-", []byte("[]"))
	if err := b.CheckRight(ctx, probe.Subject, func() error { return b.Conn.PublishMsg(probe) }); err != nil {
		return nil, err
	}
	s := &Service{
		bus: b, relay: NewRelay(b, host.Deployment, host.Exchange), host: host, ctx: ctx,
		outcomes: map[string]int{}, drawingChanged: make(chan struct{}, 1),
	}
	in, err := s.openIntake(ctx)
	if err != nil {
		s.relay.Close()
		return nil, err
	}
	offered, withdraw := context.WithCancel(ctx)
	var keeping sync.WaitGroup
	keeping.Go(func() { s.keepIntake(offered, in) })
	s.Withdraw = func() {
		withdraw()
		keeping.Wait()
	}
	return s, nil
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

// Close withdraws the service, and waits for the replies to the calls that it has.
func (s *Service) Close() {
	s.Withdraw()
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	s.replying.Wait()
	s.relay.Close()
}

func (s *Service) handle(m *nats.Msg, isFresh func() bool) {
	switch address := m.Reply; {
	case address == "" && len(m.Data) == 0: // a caller that tries its right to ask
		return
	case address != "" && !bus.MayReplyTo(address):
		s.count(BadAddress, 0)
		return
	}
	if err := s.start(m, isFresh); err != nil {
		s.send(m.Reply, s.failure(err))
	}
}

// start leaves the waiting to another goroutine, because the library hands over
// calls one at a time.
func (s *Service) start(m *nats.Msg, isFresh func() bool) error {
	receipt, badReceipt := parseReceipt(m.Header.Get(receiptHeader))
	firstTry, badRetry := parseRetry(m.Header.Get(retryHeader))
	timeout, badTimeout := parseTimeout(m.Header.Get(timeoutHeader))
	if err := cmp.Or(badReceipt, badRetry, badTimeout); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return fmt.Errorf("%w: this worker is stopping", ErrUnavailable)
	}
	try, err := s.relay.Start(Request{
		Payload: m.Data, ID: m.Header.Get(idHeader), Receipt: receipt, FirstTry: firstTry,
		sender: senderOf(m.Reply), isFresh: isFresh,
	})
	if err != nil {
		return err
	}
	address := m.Reply // so that the payload need not stay in memory
	s.replying.Go(func() { s.reply(try, address, timeout) })
	return nil
}

func (s *Service) reply(try *Try, address string, timeout time.Duration) {
	began := time.Now()
	ctx, cancel := context.WithTimeout(s.ctx, timeout)
	defer cancel()
	events, receipt, err := try.Wait(ctx)
	if err != nil {
		reply := s.failure(err)
		if receipt.Arrival != 0 && try.call.retryable {
			reply.Header.Set(receiptHeader, receipt.String())
		}
		s.send(address, reply)
		return
	}
	payload := codec.NewEncoder(try.call.format)
	for i := range events {
		payload.AddEvent(&events[i])
	}
	s.count(Answered, time.Since(began))
	s.send(address, &nats.Msg{Data: payload.Bytes()})
}

// failure counts a call that has failed, and returns its reply.
func (s *Service) failure(err error) *nats.Msg {
	s.count(codeOf(err), 0)
	reply := bus.NewMessage("", micro.ErrorCodeHeader, codeOf(err), nil)
	reply.Header.Set(micro.ErrorHeader, strings.Join(strings.Fields(err.Error()), " "))
	return reply
}

func (s *Service) send(address string, reply *nats.Msg) {
	if address != "" {
		reply.Subject = address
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
	s.mu.Lock()
	defer s.mu.Unlock()
	return struct {
		Waiting     int            `json:"waiting"`
		Outcomes    map[string]int `json:"outcomes"`
		AverageWait string         `json:"average_wait"`
	}{s.relay.Waiting(), maps.Clone(s.outcomes), (s.waited / time.Duration(max(s.outcomes[Answered], 1))).String()}
}
