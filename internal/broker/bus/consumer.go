package bus

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

// createConsumer creates a consumer that the server forgets soon after its last use. One
// replica is enough, unless the account has a tier only for the stream's number of them.
func (s *Stream) createConsumer(
	ctx context.Context, config jetstream.ConsumerConfig,
) (_ jetstream.Consumer, err error) {
	const noSuchTier = 10120
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	permissions := s.bus.Watch()
	defer func() { err = permissions.OrDenial("CONSUMER.CREATE."+s.name, err) }()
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

// Durables lists the durable consumers that others have created on the stream.
func (s *Stream) Durables(ctx context.Context) (all []*jetstream.ConsumerInfo, err error) {
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	permissions, lister := s.bus.Watch(), s.stream.ListConsumers(ctx)
	for info := range lister.Info() {
		if info.Config.Durable != "" {
			all = append(all, info)
		}
	}
	return all, s.explain(permissions.OrDenial("CONSUMER.LIST."+s.name, lister.Err()))
}

// DeleteDurable deletes one of those.
func (s *Stream) DeleteDurable(ctx context.Context, name string) error {
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	permissions := s.bus.Watch()
	return s.explain(permissions.OrDenial("CONSUMER.DELETE."+s.name, s.stream.DeleteConsumer(ctx, name)))
}

// skipsAfterPurge reports whether a consumer's server is older than 2.14.7. When such a server purges one of
// a consumer's several subjects, as the trimmer does around a stuck class, it skips messages of the others.
func skipsAfterPurge(consumer *jetstream.ConsumerInfo) bool {
	version := make([]int, 3)
	_, _ = fmt.Sscanf(consumer.Config.Metadata["_nats.ver"], "%d.%d.%d", &version[0], &version[1], &version[2])
	return slices.Compare(version, []int{2, 14, 7}) < 0
}
