package bus

import (
	"context"
	"sync"
)

const (
	// queueBytes is how much a reader holds ready for its user. A limit in messages would let
	// a user that is far from the bus take only so many in each round trip.
	queueBytes = 2 << 20
	// messageOverhead is about what a message takes in memory beside its payload.
	messageOverhead = 256
)

// queue passes messages from one goroutine to another, as a channel would, but is bounded in bytes.
type queue struct {
	ready, room chan struct{} // each holds a token while the other side can go on

	mu       sync.Mutex
	messages []Message
	bytes    int
	err      error // why no more will come
}

func newQueue() *queue { return &queue{ready: make(chan struct{}, 1), room: make(chan struct{}, 1)} }

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// put waits for room, and reports whether ctx has lasted until then.
func (q *queue) put(ctx context.Context, m Message) bool {
	q.mu.Lock()
	for q.bytes >= queueBytes {
		q.mu.Unlock()
		select {
		case <-q.room:
		case <-ctx.Done():
			return false
		}
		q.mu.Lock()
	}
	defer q.mu.Unlock()
	q.messages, q.bytes = append(q.messages, m), q.bytes+len(m.Data)+messageOverhead
	signal(q.ready)
	return true
}

func (q *queue) end(err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.err = err
	signal(q.ready)
}

// Ready gives a token when Take has a message or an error. Take must then be called.
func (q *queue) Ready() <-chan struct{} { return q.ready }

// Waiting returns how many messages Take can return at once.
func (q *queue) Waiting() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return len(q.messages)
}

// Take returns the next message or, after the last, why the reader has stopped.
// Call it only after a token from Ready, or while Waiting is above 0.
func (q *queue) Take() (m Message, err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.messages) == 0 {
		err = q.err
	} else {
		m, q.messages[0] = q.messages[0], Message{}
		q.messages, q.bytes = q.messages[1:], q.bytes-len(m.Data)-messageOverhead
		signal(q.room)
	}
	if len(q.messages) > 0 || q.err != nil {
		signal(q.ready)
	} else if len(q.ready) > 0 {
		<-q.ready
	}
	return m, err
}

// Next waits for what Take returns.
func (q *queue) Next() (Message, error) {
	<-q.ready
	return q.Take()
}

// Each visits the messages until the reader stops, and returns why it has.
func (q *queue) Each(visit func(Message)) error {
	for {
		m, err := q.Next()
		if err != nil {
			return err
		}
		visit(m)
	}
}
