package bus

import (
	"context"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

// createConsumer creates a consumer that the server forgets soon after its last use. One
// replica is enough, unless the account has a tier only for the stream's number of them.
func (s *Stream) createConsumer(ctx context.Context, config jetstream.ConsumerConfig) (jetstream.Consumer, error) {
	const noSuchTier = 10120
	config.AckPolicy, config.MemoryStorage, config.InactiveThreshold = jetstream.AckNonePolicy, true, 30*time.Second
	if !s.bus.lacksTierOne.Load() {
		config.Replicas = 1
		consumer, err := s.stream.CreateConsumer(ctx, config)
		if !HasCode(err, noSuchTier) {
			return consumer, err
		}
		s.bus.lacksTierOne.Store(true)
	}
	config.Replicas = s.stream.CachedInfo().Config.Replicas
	return s.stream.CreateConsumer(ctx, config)
}

// discard asks the server to drop a consumer, without waiting: one that is
// missed expires by itself.
func (s *Stream) discard(consumer string) {
	_ = s.bus.Conn.PublishRequest(s.bus.apiPrefix()+"CONSUMER.DELETE."+s.name+"."+consumer, s.bus.Conn.NewInbox(), nil)
}

// pullLimit bounds what a consumer asks for at once, within what the server allows.
func (s *Stream) pullLimit(consumer jetstream.Consumer) jetstream.PullConsumeOpt {
	size := max(pullBytes, 2*int(s.bus.Conn.MaxPayload()))
	if batch := consumer.CachedInfo().Config.MaxRequestBatch; batch > 0 {
		return jetstream.PullMaxMessagesWithBytesLimit(batch, size)
	}
	return jetstream.PullMaxBytes(size)
}

// toMessage also returns a message's number among those that its consumer has delivered.
func toMessage(msg jetstream.Msg) (m Message, delivery uint64, ok bool) {
	meta, err := msg.Metadata()
	if err != nil {
		return m, 0, false
	}
	return Message{Offset{meta.Sequence.Stream, meta.Timestamp.UnixNano()}, msg.Subject(), msg.Headers(), msg.Data()}, meta.Sequence.Consumer, true
}
