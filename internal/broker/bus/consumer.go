package bus

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/nats-io/nuid"
)

// createConsumer creates a consumer that the server forgets soon after its last use, and that the caller must discard.
//
// A cluster may place it on a server that is down, and then nothing answers. Each try is
// placed anew, so while a server is down the first ones are given up early.
func (s *Stream) createConsumer(
	ctx context.Context, namePrefix string, config jetstream.ConsumerConfig,
) (jetstream.Consumer, error) {
	config.AckPolicy, config.MemoryStorage, config.InactiveThreshold = jetstream.AckNonePolicy, true, 30*time.Second
	permissions := s.bus.Watch()
	for patience := s.bus.firstPatience(); ; patience = min(patience+patience/3, Timeout) {
		config.Name = fmt.Sprint(namePrefix, s.bus.Now().UnixMilli(), "-", nuid.Next())
		trying, cancel := context.WithTimeout(ctx, patience)
		consumer, err := s.tryConsumer(trying, config)
		cancel()
		if err == nil {
			return consumer, nil
		}
		s.discard(config.Name)
		if HasCode(err, jetstream.JSErrCodeMaximumConsumersLimit) && (s.role == Arrivals || s.role == Classes) {
			s.discardSuperseded(ctx, config.Name)
		}
		err = permissions.OrDenial("CONSUMER.CREATE."+s.name, err)
		if !errors.Is(err, context.DeadlineExceeded) || ctx.Err() != nil || patience == Timeout {
			return nil, err
		}
	}
}

// tryConsumer asks for one replica, unless the account has a tier only for the stream's number of them.
func (s *Stream) tryConsumer(ctx context.Context, config jetstream.ConsumerConfig) (jetstream.Consumer, error) {
	const noSuchTier = 10120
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

// outage is a sign that one of a cluster's servers is down.
type outage struct {
	seen      time.Time
	roundTrip time.Duration
}

// notePeers takes in a stream's state, which was requested at some time.
func (b *Bus) notePeers(requested time.Time, info *jetstream.StreamInfo) {
	const twoHeartbeats = 2 * time.Second
	isDown := func(peer *jetstream.PeerInfo) bool { return peer.Active == 0 || peer.Active > twoHeartbeats }
	if info.Cluster != nil && slices.ContainsFunc(info.Cluster.Replicas, isDown) {
		b.outage.Store(&outage{time.Now(), time.Since(requested)})
	}
}

// firstPatience is how long the first try to create a consumer may take.
func (b *Bus) firstPatience() time.Duration {
	const least, remembered = 100 * time.Millisecond, 10 * time.Second
	if o := b.outage.Load(); o != nil && time.Since(o.seen) < remembered {
		return min(least+2*o.roundTrip, Timeout)
	}
	return Timeout
}

// ownerPrefix begins the name of the consumer by which a duty's owner reads a subject. Then comes its time.
func ownerPrefix(subject string) string {
	return "owner_" + subject[strings.LastIndexByte(subject, '.')+1:] + "_"
}

// discardSuperseded makes room for a consumer. The server keeps that of an owner who has died for half a
// minute, so this discards each one whose duty has a later one. Any error leaves them to expire.
func (s *Stream) discardSuperseded(ctx context.Context, wanted string) {
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	names := []string{wanted}
	for name := range s.stream.ConsumerNames(ctx).Name() {
		names = append(names, name)
	}
	slices.Sort(names)
	for i, name := range names[:len(names)-1] {
		if duty := name[:strings.LastIndexByte(name, '_')+1]; strings.HasPrefix(duty, "owner_") &&
			strings.HasPrefix(names[i+1], duty) {
			s.discard(name)
		}
	}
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
