package ask

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/micro"

	"github.com/fragpack/fragpack/internal/broker/bus"
)

const (
	// unreadBytes is how much of a burst may wait for the goroutine that admits calls.
	unreadBytes   = 128 << 20
	pulseInterval = 500 * time.Millisecond
	// A worker's calls may be old once it has been frozen for longestSleep, or has had no
	// answer to anything that it sent within longestSilence. That is as long as a lease.
	longestSleep, longestSilence = 1500 * time.Millisecond, 2500 * time.Millisecond
	// extraSubscriptions is the most that a worker adds to the queue group while another is silent.
	extraSubscriptions = 63
)

// queueMember is a worker's place in the queue group, for as long as the calls in it are fresh.
//
// Nothing tells how long a call has lain in a socket. Its caller may have given up and acted
// otherwise. So once a member has been frozen or cut off, it is stale for good, and refuses
// whatever still comes. The service opens a new one when the bus answers again.
type queueMember struct {
	micro  micro.Service
	handle func(*nats.Msg)
	extras []*nats.Subscription // nil unless another worker is silent

	mu           sync.Mutex
	awake, heard time.Time // when it last ran, and when it sent the latest ping that was answered
	stale        bool
}

// joinQueue joins the queue group. It returns [nats.ErrPermissionViolation] if the connection may not.
func (s *Service) joinQueue(ctx context.Context) (_ *queueMember, err error) {
	in := &queueMember{awake: time.Now(), heard: time.Now()}
	in.handle = func(m *nats.Msg) { s.handle(m, in.isFresh) }
	in.micro, err = micro.AddService(s.bus.Conn, micro.Config{
		Name: "fragpack", Version: serviceVersion, Description: "Answers requests with their events",
		Metadata: map[string]string{"namespace": s.bus.Namespace, "node": s.host.Node}, StatsHandler: s.stats,
	})
	if err != nil {
		return nil, err
	}
	subject := s.bus.Subject("ask")
	handler := micro.HandlerFunc(func(r micro.Request) {
		in.handle(&nats.Msg{Reply: r.Reply(), Header: nats.Header(r.Headers()), Data: r.Data()})
	})
	err = s.bus.CheckPermission(ctx, subject, func() error {
		return in.micro.AddEndpoint("ask", handler, micro.WithEndpointSubject(subject),
			micro.WithEndpointPendingLimits(nats.DefaultSubPendingMsgsLimit, unreadBytes))
	})
	if err != nil {
		in.close()
		return nil, err
	}
	return in, nil
}

// since also counts the time for which the machine was suspended, which Go's own clock leaves out.
func since(t time.Time) time.Duration { return max(time.Since(t), time.Since(t.Round(0))) }

func (in *queueMember) isFresh() bool { return in.note(time.Time{}) }

// note records that the process runs, and when a ping was sent that has now been answered,
// unless that is zero. It reports whether the member is still fresh.
func (in *queueMember) note(pingSent time.Time) bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.stale = in.stale || since(in.awake) > longestSleep || since(in.heard) > longestSilence
	in.awake = time.Now()
	if !pingSent.IsZero() {
		in.heard = pingSent
	}
	return !in.stale
}

// addExtras gives the member further subscriptions, unless it has them. The server gives each call to one
// subscription at random, so a silent worker then gets few. Nothing else can take that worker out of the queue group.
func (in *queueMember) addExtras(ctx context.Context, b *bus.Bus, reserve int) {
	const mostCalls, mostReserve = 1024, 1024
	if in.extras != nil {
		return
	}
	reserve = min(reserve, mostReserve)
	spare, err := b.SpareSubscriptions(ctx, extraSubscriptions+reserve)
	if errors.Is(err, nats.ErrPermissionViolation) {
		spare = extraSubscriptions + reserve // it cannot count them
	} else if err != nil {
		return
	}
	in.extras = []*nats.Subscription{}
	for range spare - reserve {
		sub, err := b.Conn.QueueSubscribe(b.Subject("ask"), micro.DefaultQueueGroup, in.handle)
		if err != nil || sub.SetPendingLimits(mostCalls, int(b.Conn.MaxPayload())) != nil {
			return // the connection is gone
		}
		in.extras = append(in.extras, sub)
	}
}

func (in *queueMember) dropExtras() {
	for _, sub := range in.extras {
		_ = sub.Drain() // it fails only if the connection is gone
	}
	in.extras = nil
}

// close leaves the queue group. Calls that are on their way still come.
func (in *queueMember) close() {
	in.dropExtras()
	_ = in.micro.Stop() // it fails only if the connection is gone
}

// stayInQueue replaces the member whenever it has gone stale, until ctx ends.
func (s *Service) stayInQueue(ctx context.Context, in *queueMember) {
	pulse := time.NewTicker(pulseInterval)
	defer pulse.Stop()
	var pinging sync.WaitGroup
	defer pinging.Wait()
	answered := make(chan time.Time, 1) // when a ping was sent, or zero if no answer came
	pingIsOut := false
	ping := func() {
		if !pingIsOut {
			pingIsOut = true
			pinging.Go(func() { answered <- s.ping(ctx) })
		}
	}
	for ctx.Err() == nil {
		var sent time.Time
		select {
		case <-ctx.Done():
		case <-s.drawingChanged:
		case sent = <-answered:
			pingIsOut = false
		case <-pulse.C:
			ping()
		}
		switch {
		case in == nil && !sent.IsZero():
			in, _ = s.joinQueue(ctx) // after a failure, the next answer brings another try
		case in == nil:
		case !in.note(sent) || in.micro.Stopped(): // the library stops a service that has had to drop calls
			s.host.Stale()
			s.relay.admission.noteOverload()
			in.close()
			in = nil
			ping()
		case s.drawing.Load():
			in.addExtras(ctx, s.bus, int(s.reserve.Load()))
		default:
			in.dropExtras()
		}
	}
	if in != nil {
		in.close()
	}
}

func (s *Service) ping(ctx context.Context) (sent time.Time) {
	sent = time.Now()
	if s.bus.Ping(ctx) != nil {
		return time.Time{}
	}
	return sent
}
