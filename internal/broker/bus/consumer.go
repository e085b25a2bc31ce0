package bus

import (
	"context"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

// createConsumer creates a consumer that the server forgets soon after its last use. One
// replica is enough, unless the account has a tier only for the stream's number of them.
func (s *Stream) createConsumer(
	ctx context.Context, config jetstream.ConsumerConfig,
) (_ jetstream.Consumer, err error) {
	const noSuchTier = 10120
	rights := s.bus.Watch()
	defer func() { err = rights.Blame("CONSUMER.CREATE."+s.name, err) }()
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
