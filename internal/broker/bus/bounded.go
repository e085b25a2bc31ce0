package bus

import (
	"context"

	"github.com/nats-io/nats.go/jetstream"
)

// The client library applies its default timeout only to a context that has no deadline. A request that is
// lost would then last as long as the caller's whole job may. These wrappers give each one [Timeout].

func bounded[T any](ctx context.Context, request func(context.Context) (T, error)) (T, error) {
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	return request(ctx)
}

type boundedJetStream struct{ jetstream.JetStream }

func (js boundedJetStream) AccountInfo(ctx context.Context) (*jetstream.AccountInfo, error) {
	return bounded(ctx, js.JetStream.AccountInfo)
}

func (js boundedJetStream) Stream(ctx context.Context, name string) (jetstream.Stream, error) {
	return bounded(ctx, func(ctx context.Context) (jetstream.Stream, error) { return js.JetStream.Stream(ctx, name) })
}

func (js boundedJetStream) CreateStream(ctx context.Context, c jetstream.StreamConfig) (jetstream.Stream, error) {
	return bounded(ctx, func(ctx context.Context) (jetstream.Stream, error) { return js.JetStream.CreateStream(ctx, c) })
}

func (js boundedJetStream) UpdateStream(ctx context.Context, c jetstream.StreamConfig) (jetstream.Stream, error) {
	return bounded(ctx, func(ctx context.Context) (jetstream.Stream, error) { return js.JetStream.UpdateStream(ctx, c) })
}

func (js boundedJetStream) KeyValue(ctx context.Context, name string) (jetstream.KeyValue, error) {
	return bounded(ctx, func(ctx context.Context) (jetstream.KeyValue, error) {
		kv, err := js.JetStream.KeyValue(ctx, name)
		return boundedBucket{kv}, err
	})
}

type boundedBucket struct{ jetstream.KeyValue }

func (kv boundedBucket) Get(ctx context.Context, key string) (jetstream.KeyValueEntry, error) {
	return bounded(ctx, func(ctx context.Context) (jetstream.KeyValueEntry, error) { return kv.KeyValue.Get(ctx, key) })
}

func (kv boundedBucket) Put(ctx context.Context, key string, value []byte) (uint64, error) {
	return bounded(ctx, func(ctx context.Context) (uint64, error) { return kv.KeyValue.Put(ctx, key, value) })
}

func (kv boundedBucket) Create(
	ctx context.Context, key string, value []byte, options ...jetstream.KVCreateOpt,
) (uint64, error) {
	return bounded(ctx, func(ctx context.Context) (uint64, error) {
		return kv.KeyValue.Create(ctx, key, value, options...)
	})
}

func (kv boundedBucket) Update(ctx context.Context, key string, value []byte, revision uint64) (uint64, error) {
	return bounded(ctx, func(ctx context.Context) (uint64, error) { return kv.KeyValue.Update(ctx, key, value, revision) })
}
