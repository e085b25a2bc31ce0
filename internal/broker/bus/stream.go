package bus

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// Stream is one of the namespace's streams. It is safe for concurrent use.
type Stream struct {
	// Numbering lets Check find more kinds of loss. Set it before the stream is used, or leave it nil.
	Numbering *Numbering

	bus       *Bus
	role      Name
	name      string
	stream    jetstream.Stream
	opened    *jetstream.StreamInfo
	heartbeat time.Duration // of its readers' consumers
}

// Offset identifies a stored message by its stream sequence and its storage time. The
// sequence alone is not enough, because after a power cut the server reuses the
// sequences of the messages that it lost.
type Offset struct {
	StreamSeq uint64 `json:"seq"`
	Time      int64  `json:"time"` // when the server stored it, in Unix nanoseconds; 0 if unknown
	// These tell a hole that trimming has left from one that a power cut has. They are zero if unknown.
	Subject string `json:"subject,omitempty"`
	Record  uint64 `json:"event,omitzero"` // the last one in the message; see [Numbering]
}

func offsetOf(streamSeq uint64, stored time.Time, subject string) Offset {
	return Offset{StreamSeq: streamSeq, Time: stored.UnixNano(), Subject: subject}
}

// Message is a stored message.
type Message struct {
	Offset
	Header nats.Header
	Data   []byte
}

// Stream opens one of the namespace's streams, or the stream under one of its buckets.
func (b *Bus) Stream(ctx context.Context, name Name) (*Stream, error) {
	s, permissions := &Stream{bus: b, role: name, name: b.StreamName(name), heartbeat: heartbeat}, b.Watch()
	if name == Classes {
		s.heartbeat = classHeartbeat
	}
	var err error
	requested := time.Now()
	s.stream, err = b.JS.Stream(ctx, s.name)
	if err == nil {
		s.opened = s.stream.CachedInfo()
		b.noteClock(requested, s.opened.TimeStamp)
		b.notePeers(requested, s.opened)
	}
	return s, b.Explain(s.name, permissions.OrDenial(s.name, err))
}

// BucketStream opens the stream under a bucket. Its subjects are the keys,
// behind the prefix that is returned.
func (b *Bus) BucketStream(ctx context.Context, name Name) (s *Stream, prefix string, err error) {
	s, err = b.Stream(ctx, name)
	return s, "$KV." + b.Name(name) + ".", err
}

// Opened returns the stream's state when it was opened.
func (s *Stream) Opened() *jetstream.StreamInfo { return s.opened }

// String returns the stream's full name.
func (s *Stream) String() string { return s.name }

// explain is [Bus.Explain] for a stream that is known to have existed.
func (s *Stream) explain(err error) error {
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		return Missing(s.name)
	}
	if HasCode(err, jetstream.JSErrCodeMaximumConsumersLimit) {
		err = fmt.Errorf("%w; each class in use and each consumer needs one, so have max_consumers raised, "+
			"or use fewer classes with a larger --r", err)
	}
	return s.bus.Explain(s.name, err)
}

// Info returns the stream's state, with a count for each subject that matches filter, if one is given.
func (s *Stream) Info(ctx context.Context, filter string) (*jetstream.StreamInfo, error) {
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	permissions := s.bus.Watch()
	info, err := s.stream.Info(ctx, jetstream.WithSubjectFilter(filter))
	return info, s.explain(permissions.OrDenial("STREAM.INFO."+s.name, err))
}

// End returns the offset of a stream's newest message. Its time is unknown if that may be gone.
func End(info *jetstream.StreamInfo) Offset {
	if info.State.Msgs == 0 || info.State.NumDeleted > 0 {
		return Offset{StreamSeq: info.State.LastSeq}
	}
	return Offset{StreamSeq: info.State.LastSeq, Time: info.State.LastTime.UnixNano()}
}

// CheckLeader fails if a stream's state may come from a leader that has been replaced and
// does not know it yet, as after a freeze. Such a state looks as if messages were lost.
func CheckLeader(info *jetstream.StreamInfo) error {
	const beforeAnElection = 3 * time.Second // the others wait at least 4 s
	if info.Cluster == nil || info.Config.Replicas <= 1 {
		return nil
	}
	inTouch := 1
	for _, peer := range info.Cluster.Replicas {
		if 0 < peer.Active && peer.Active < beforeAnElection {
			inTouch++
		}
	}
	if info.Cluster.Leader == "" || inTouch <= info.Config.Replicas/2 {
		return fmt.Errorf("%s has no leader that is in touch with its replicas", info.Config.Name)
	}
	return nil
}

// Purge removes the messages before streamSeq, of one subject or, if that is empty, of all.
// In that case some message must stay: a 2.11 server that is told to purge past its last
// one empties the whole stream, with any message that arrives meanwhile.
func (s *Stream) Purge(ctx context.Context, subject string, streamSeq uint64) error {
	if streamSeq <= 1 { // to the server, 0 means everything
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	err := s.stream.Purge(ctx, jetstream.WithPurgeSubject(subject), jetstream.WithPurgeSequence(streamSeq))
	if err != nil {
		return fmt.Errorf("trim %s: %w", s, err)
	}
	return nil
}

// WriteFault returns the server's words for a failed write to its disk, or nothing. After one it leaves
// every write unanswered, and only a purge tells why. This one names a subject that is never stored.
func (s *Stream) WriteFault(ctx context.Context) string {
	const streamFailed, purgeFailed = 10051, 10110
	err := s.Purge(ctx, s.bus.Subject("nothing"), 2)
	if refusal, ok := errors.AsType[*jetstream.APIError](err); ok && HasCode(err, streamFailed, purgeFailed) {
		return refusal.Description
	}
	return ""
}
