package ask

import (
	"cmp"
	"context"
	"errors"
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
	"github.com/fragpack/fragpack/internal/broker/bus"
)

// serviceVersion is that of the protocol.
const serviceVersion = "1.0.0"

// Service answers calls on pack.ask, as one of any number of workers.
type Service struct {
	bus          *bus.Bus
	relay        *Relay
	host         Host
	ctx          context.Context //nolint:containedctx // It ends the calls that the library's goroutine starts.
	replying     sync.WaitGroup
	crowded      atomic.Bool
	crowdChanged chan struct{}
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
	Stale func()
	Progress
}

// Offer starts the service. It returns [nats.ErrPermissionViolation] if the
// connection may not store requests or hear calls.
func Offer(ctx context.Context, b *bus.Bus, host Host) (*Service, error) {
	// The stream refuses this message, since it names another. So it only tries the right.
	probe := bus.NewMessage(b.Subject("arrivals"), jetstream.ExpectedStreamHeader, "-", []byte("[]"))
	if err := b.CheckRight(ctx, probe.Subject, func() error { return b.Conn.PublishMsg(probe) }); err != nil {
		return nil, err
	}
	s := &Service{bus: b, relay: NewRelay(b, host.Progress), host: host, ctx: ctx, outcomes: map[string]int{},
		crowdChanged: make(chan struct{}, 1)}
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

// Crowd says whether another worker is silent, and this one should draw its calls away.
// Only one goroutine may call it.
func (s *Service) Crowd(wanted bool) {
	if s.crowded.Swap(wanted) != wanted && len(s.crowdChanged) == 0 {
		s.crowdChanged <- struct{}{}
	}
}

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
	if err := cmp.Or(badReceipt, badRetry); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return fmt.Errorf("%w: this worker is stopping", ErrUnavailable)
	}
	call, err := s.relay.Start(Request{
		Payload: m.Data, ID: m.Header.Get(idHeader), Receipt: receipt, FirstTry: firstTry, isFresh: isFresh,
	})
	if err != nil {
		return err
	}
	address := m.Reply // so that the payload need not stay in memory
	s.replying.Go(func() { s.reply(call, address, receipt.Arrival) })
	return nil
}

// reply waits for a call's events. Arrival is from the caller's receipt, if it has one.
func (s *Service) reply(call *Call, address string, arrival uint64) {
	began := time.Now()
	ctx, cancel := context.WithTimeout(s.ctx, AnswerTimeout)
	defer cancel()
	by, passed := uint64(0), false
	if arrival != 0 {
		by, passed = s.host.Passed(ctx, arrival)
	}
	events, receipt, err := call.Wait(ctx)
	if errors.Is(err, ErrUnanswered) && passed && receipt.Located && receipt.After.StreamSeq >= by {
		err = fmt.Errorf("%w: no event of arrival %d is in the log, and none can come", ErrGone, arrival)
	}
	if err != nil {
		reply := s.failure(err)
		if receipt.Arrival != 0 && call.retryable {
			reply.Header.Set(receiptHeader, receipt.String())
		}
		s.send(address, reply)
		return
	}
	payload := codec.NewEncoder(call.format)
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
