package bus

import (
	"context"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

// This file finds messages' sequences, times and headers without their payloads.

// OffsetAt returns the offset of the message with a stream sequence, which is zero if
// there is none. Info is the stream's recent state.
func (s *Stream) OffsetAt(ctx context.Context, info *jetstream.StreamInfo, streamSeq uint64) (Offset, error) {
	switch state := info.State; {
	case state.Msgs == 0, streamSeq < state.FirstSeq, streamSeq > state.LastSeq:
		return Offset{}, nil
	case streamSeq == state.FirstSeq:
		return Offset{StreamSeq: streamSeq, Time: state.FirstTime.UnixNano()}, nil
	case streamSeq == state.LastSeq && state.NumDeleted == 0:
		return End(info), nil
	}
	if s.role != Arrivals {
		m, err := s.get(ctx, query{StreamSeq: streamSeq}, false)
		return m.Offset, err
	}
	m, err := s.peek(ctx, info, jetstream.ConsumerConfig{
		DeliverPolicy: jetstream.DeliverByStartSequencePolicy, OptStartSeq: streamSeq,
	})
	if m.StreamSeq != streamSeq {
		return Offset{}, err
	}
	return m.Offset, err
}

// FirstSince returns the sequence of the first message stored at t or later, or 0 if
// there is none. Info is the stream's recent state.
func (s *Stream) FirstSince(ctx context.Context, info *jetstream.StreamInfo, t time.Time) (uint64, error) {
	if info.State.Msgs > 0 && !info.State.FirstTime.Before(t) {
		return info.State.FirstSeq, nil
	}
	m, err := s.HeaderSince(ctx, info, t)
	return m.StreamSeq, err
}

// HeaderSince returns the first message stored at t or later, without its payload. It is zero if there is none.
func (s *Stream) HeaderSince(ctx context.Context, info *jetstream.StreamInfo, t time.Time) (Message, error) {
	if info.State.Msgs == 0 || info.State.LastTime.Before(t) {
		return Message{}, nil
	}
	if s.role != Arrivals {
		return s.get(ctx, query{Next: ">", Since: t.UTC()}, false)
	}
	return s.peek(ctx, info, jetstream.ConsumerConfig{
		DeliverPolicy: jetstream.DeliverByStartTimePolicy, OptStartTime: new(t.UTC()),
	})
}

// peek returns the first message from a consumer's start on, without its payload. Arrivals need that,
// since one may be too large to fetch. Unless the stream has holes there must be a message: the consumer
// may be on a replica that is behind, so it has to wait.
func (s *Stream) peek(
	ctx context.Context, info *jetstream.StreamInfo, start jetstream.ConsumerConfig,
) (Message, error) {
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	start.HeadersOnly = true
	consumer, err := s.createConsumer(ctx, "", start)
	if err != nil {
		return Message{}, s.explain(err)
	}
	defer s.discard(consumer.CachedInfo().Name)
	if info.State.NumDeleted > 0 && consumer.CachedInfo().NumPending == 0 {
		return Message{}, nil
	}
	for err == nil {
		var msg jetstream.Msg
		msg, err = consumer.Next(jetstream.FetchContext(ctx))
		if err != nil {
			break
		}
		var meta *jetstream.MsgMetadata
		meta, err = msg.Metadata()
		if err != nil {
			break
		}
		m := Message{offsetOf(meta.Sequence.Stream, meta.Timestamp, msg.Subject()), msg.Headers(), nil}
		if m.StreamSeq >= start.OptStartSeq && (start.OptStartTime == nil || m.Time >= start.OptStartTime.UnixNano()) {
			return m, nil
		}
	}
	return Message{}, s.explain(err)
}
