package store

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/core/engine"
)

// ErrUnsuitable means that the bus can never host the deployment as it is asked for.
var ErrUnsuitable = errors.New("this bus is unsuitable")

const (
	// dedupeWindow is how long the arrivals stream remembers a Nats-Msg-Id.
	dedupeWindow = 2 * time.Minute
	// membershipAge removes the records of workers that were killed.
	membershipAge = time.Minute
	// Cursors are written by consumers, so their bucket is bounded.
	maxCursorBytes = 64 << 20
	// Each packer holds a consumer, and a server's default limit is a thousand.
	maxConsumers = 4 * classes.MaxClasses
	// bytesPerClass is what a class adds to the checkpoint, the plan or a worker's record, at most.
	bytesPerClass = 160
)

// Provision opens the deployment for a worker, and creates whatever it lacks.
// Any number of workers may do so at once; the losers of a race get an error
// and succeed on their next try.
func Provision(ctx context.Context, b *bus.Bus, worker config.Worker) (*Store, error) {
	if err := checkVersion(b.Conn.ConnectedServerVersion()); err != nil {
		return nil, err
	}
	if worker.Storage.Replicas > 1 && b.Conn.ConnectedClusterName() == "" && b.Conn.IsConnected() {
		return nil, fmt.Errorf("%w: replicas is %d, but the server is not in a cluster; use --replicas 1", ErrUnsuitable, worker.Storage.Replicas)
	}
	state, err := ensureBucket(ctx, b, jetstream.KeyValueConfig{Bucket: b.Name(bus.State), Replicas: worker.Storage.Replicas})
	if err != nil {
		return nil, err
	}
	s := &Store{Bus: b, state: state}
	stored, revision, err := s.LoadSettings(ctx)
	if errors.Is(err, bus.ErrNoDeployment) {
		stored = worker.Deployment
		revision, err = s.storeFirstSettings(ctx, stored)
	}
	if err != nil {
		return nil, err
	}
	agreed, err := worker.Join(stored)
	if err != nil {
		return nil, err
	}
	if err := checkPayload(agreed.Rules, b.Conn.MaxPayload()); err != nil {
		return nil, err
	}
	if err := s.ensureStreams(ctx, agreed); err != nil {
		return nil, err
	}
	if agreed != stored {
		if err := s.resize(ctx, agreed.Storage); err != nil {
			return nil, err
		}
		if _, err := state.Update(ctx, settingsKey, encode(newSettings(agreed)), revision); err != nil {
			return nil, fmt.Errorf("store the new settings: %w", err)
		}
	}
	return Open(ctx, b)
}

// checkVersion refuses servers whose expected-sequence check, the fence, is not
// reliable in a cluster.
func checkVersion(version string) error {
	var major, minor int
	if _, err := fmt.Sscanf(version, "%d.%d", &major, &minor); err != nil {
		return fmt.Errorf("read the server's version %q: %w", version, err)
	}
	if major < 2 || (major == 2 && minor < 11) {
		return fmt.Errorf("%w: it runs nats-server %s, and exactly-once commits need 2.11 or later", ErrUnsuitable, version)
	}
	return nil
}

func checkPayload(rules config.Rules, maxPayload int64) error {
	first, last, err := engine.ClassRange(rules)
	if err != nil {
		return err
	}
	if maxPayload < int64(bus.LeastPayload+bytesPerClass*(last-first)) {
		return fmt.Errorf("%w: its max_payload is %d bytes, and %d classes need %d", ErrUnsuitable, maxPayload, last-first+1, bus.LeastPayload+bytesPerClass*(last-first))
	}
	return nil
}

// storeFirstSettings stores the settings of a new deployment. It refuses if the
// namespace already has events, since they may have been decided under other rules.
func (s *Store) storeFirstSettings(ctx context.Context, d config.Deployment) (uint64, error) {
	events, err := s.JS.Stream(ctx, s.Name(bus.Assignments))
	if err == nil && events.CachedInfo().State.Msgs > 0 {
		return 0, fmt.Errorf("%s holds events, but %s has no settings; restore that bucket from a backup", s.Name(bus.Assignments), s.Name(bus.State))
	}
	if err != nil && !errors.Is(err, jetstream.ErrStreamNotFound) {
		return 0, fmt.Errorf("look for events: %w", err)
	}
	revision, err := s.state.Create(ctx, settingsKey, encode(newSettings(d)))
	if err != nil {
		return 0, fmt.Errorf("store the deployment's settings: %w", err)
	}
	return revision, nil
}

// ensureStreams creates the arrivals stream last, so that a producer who is
// accepted can count on the rest. The server never drops a message by itself:
// what may go is decided by package trim alone.
func (s *Store) ensureStreams(ctx context.Context, d config.Deployment) error {
	storage, arrivals := d.Storage, []string{s.Subject("arrivals")}
	if d.Rules.TTL > 0 {
		arrivals = append(arrivals, s.TickSubject())
	}
	for _, bucket := range []jetstream.KeyValueConfig{
		{Bucket: s.Name(bus.Membership), Replicas: storage.Replicas, TTL: membershipAge},
		{Bucket: s.Name(bus.Cursors), Replicas: storage.Replicas, MaxBytes: maxCursorBytes},
	} {
		if _, err := ensureBucket(ctx, s.Bus, bucket); err != nil {
			return err
		}
	}
	backlog := int64(storage.MaxBacklog)
	for _, stream := range []jetstream.StreamConfig{
		{Name: s.Name(bus.Snapshots), Subjects: []string{s.Subject("snapshot", "*")}},
		{Name: s.Name(bus.Assignments), Subjects: []string{s.AllEvents()}},
		{Name: s.Name(bus.Classes), Subjects: []string{s.Subject("class", "*"), s.CheckpointSubject()}, MaxBytes: backlog},
		{Name: s.Name(bus.Arrivals), Subjects: arrivals, MaxBytes: backlog, Duplicates: dedupeWindow},
	} {
		stream.Storage, stream.Discard, stream.Replicas = jetstream.FileStorage, jetstream.DiscardNew, storage.Replicas
		stream.MaxConsumers = maxConsumers
		_, err := s.JS.Stream(ctx, stream.Name)
		if errors.Is(err, jetstream.ErrStreamNotFound) {
			_, err = s.JS.CreateStream(ctx, stream)
		}
		if err != nil {
			return fmt.Errorf("set up stream %s: %w", stream.Name, err)
		}
	}
	return nil
}

func ensureBucket(ctx context.Context, b *bus.Bus, bucket jetstream.KeyValueConfig) (jetstream.KeyValue, error) {
	kv, err := b.JS.KeyValue(ctx, bucket.Bucket)
	if errors.Is(err, jetstream.ErrBucketNotFound) {
		kv, err = b.JS.CreateKeyValue(ctx, bucket)
	}
	if err != nil {
		return nil, b.Explain(bucket.Bucket, err)
	}
	return kv, nil
}

// resize applies new storage settings to the streams that exist.
func (s *Store) resize(ctx context.Context, storage config.Storage) error {
	for _, name := range []string{
		s.Name(bus.Arrivals), s.Name(bus.Classes), s.Name(bus.Assignments), s.Name(bus.Snapshots),
		"KV_" + s.Name(bus.State), "KV_" + s.Name(bus.Membership), "KV_" + s.Name(bus.Cursors),
	} {
		stream, err := s.JS.Stream(ctx, name)
		if err != nil {
			return s.Explain(name, err)
		}
		info := stream.CachedInfo()
		info.Config.Replicas = storage.Replicas
		if backlog := int64(storage.MaxBacklog); name == s.Name(bus.Arrivals) || name == s.Name(bus.Classes) {
			// The server would drop the oldest messages to meet a lower limit.
			if backlog < info.Config.MaxBytes && int64(info.State.Bytes) > backlog/2 {
				return fmt.Errorf("%w: %s holds %s, too near the new max-backlog of %s; let it drain first",
					ErrUnsuitable, name, config.Size(info.State.Bytes), storage.MaxBacklog)
			}
			info.Config.MaxBytes = backlog
		}
		if _, err := s.JS.UpdateStream(ctx, info.Config); err != nil {
			return fmt.Errorf("resize stream %s: %w", name, err)
		}
	}
	return nil
}
