package sim

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/testkit"
)

// consumer is a program with a durable consumer. It believes each event until it is told otherwise.
type consumer struct {
	world  *world
	client *client.Client
	stop   context.CancelFunc
	done   chan struct{}

	mu      sync.Mutex
	held    int                // by faults
	end     context.CancelFunc // of the present run
	classes map[core.Class]*belief
	rewound bool // it has been told that the bus lost events
}

// belief is what a consumer knows of one class.
type belief struct {
	events []codec.Event // since it was last told that they may be lost
	seq    uint64        // of the last event that it has had or been told of
	// After a crash events may come again, and after a rewind they may start anywhere.
	mayRepeat, mayJump bool
}

func startConsumer(w *world, c *client.Client) *consumer {
	ctx, stop := context.WithCancel(context.Background())
	s := &consumer{world: w, client: c, stop: stop, done: make(chan struct{}), classes: map[core.Class]*belief{}}
	testkit.Must(s.open(ctx)).Stop() // so its place is before the first event
	go func() {
		defer close(s.done)
		for pause(ctx, 100*time.Millisecond) {
			s.run(ctx)
		}
	}()
	return s
}

func (s *consumer) open(ctx context.Context) (*client.Consumer, error) {
	return s.client.Consume(ctx, client.ConsumerOptions{Durable: "table"})
}

func (s *consumer) run(ctx context.Context) {
	ctx, end := context.WithCancel(ctx)
	defer end()
	s.mu.Lock()
	s.end = end
	held := s.held > 0
	for _, b := range s.classes {
		b.mayRepeat = true
	}
	s.mu.Unlock()
	if held {
		return
	}
	events, err := s.open(ctx)
	if err != nil {
		return
	}
	defer events.Stop()
	for goOn := true; goOn && ctx.Err() == nil; {
		goOn = s.take(events.Next(ctx))
	}
}

func (s *consumer) belief(number codec.Optional[int]) *belief {
	class := core.ClassNumbered(number)
	if s.classes[class] == nil {
		s.classes[class] = &belief{mayJump: s.rewound}
	}
	return s.classes[class]
}

// take deals with one result of Next, and reports whether Next may be called again.
func (s *consumer) take(e codec.Event, err error) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	gap, isGap := errors.AsType[*client.GapError](err)
	switch {
	case err == nil:
		b := s.belief(e.Class)
		s.advance(b, e.Seq, e.Seq)
		e.Time = time.Time{}
		b.events = append(b.events, e)
	case isGap:
		// It now knows that its table of the class is wrong. After a loss nobody can say from where on.
		s.world.expect(s.world.age() > s.world.plan.retention, "the consumer was told, though nothing is trimmed: %v", err)
		b := s.belief(gap.Class)
		b.events, b.mayJump = nil, b.mayJump || s.rewound
		s.advance(b, gap.From, gap.To)
	case errors.Is(err, client.ErrRewound):
		s.rewound = true
		for _, b := range s.classes {
			b.events, b.mayJump = nil, true
		}
	default:
		s.world.expect(!errors.Is(err, client.ErrTakenOver), "the only consumer was told: %v", err)
		return errors.Is(err, client.ErrUnreadable)
	}
	return true
}

func (s *consumer) advance(b *belief, from, to uint64) {
	inOrder := from == b.seq+1 || b.mayJump || (b.mayRepeat && from <= b.seq)
	s.world.expect(inOrder, "the consumer went from event %d of a class to %d, and was told nothing", b.seq, from)
	if from <= b.seq {
		b.events = slices.DeleteFunc(b.events, func(e codec.Event) bool { return e.Seq >= from })
	}
	b.seq, b.mayRepeat, b.mayJump = to, false, false
}

// differs returns the first way in which the consumer's beliefs are not the log.
func (s *consumer) differs(log testkit.History) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for class, b := range s.classes {
		for _, e := range b.events {
			if e.Seq > uint64(len(log[class])) || log[class][e.Seq-1] != e {
				return fmt.Errorf("it believes %s, which is not in the log", e.AppendJSON(nil))
			}
		}
	}
	for class, events := range log {
		if b := s.belief(class.Number()); b.seq != uint64(len(events)) {
			return fmt.Errorf("it is at event %d of class %s, and the log at %d", b.seq, class, len(events))
		}
	}
	return nil
}

// crash ends the program without a commit, and returns what lets it start again.
func (s *consumer) crash() (fix func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.held++
	if s.end != nil {
		s.end()
	}
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.held--
	}
}

func (s *consumer) close() {
	s.stop()
	<-s.done
}

func TestAConsumerSinceALaterTimeWaitsForIt(t *testing.T) {
	simulate(t, quiet(), func(w *world) {
		ctx, station := context.Background(), w.station(0)
		events := testkit.Must(station.Consume(ctx, client.ConsumerOptions{Since: time.Now().Add(time.Second)}))
		defer events.Stop()
		for n := range 2 {
			w.call(station, user(n), patience)
			time.Sleep(2 * time.Second)
		}
		e, err := events.Next(ctx)
		w.expect(err == nil && e.ID == user(1).ID, "its first event is %+v, %v", e, err)
	})
}
