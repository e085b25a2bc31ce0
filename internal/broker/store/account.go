package store

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/core/engine"
)

const (
	// bytesPerClass is what a class adds to the checkpoint, the plan or a worker's record, at most.
	bytesPerClass = 160
	// spareConsumers is what the classes stream needs beside one for each class.
	spareConsumers = 4
)

// account is what the account and the server allow.
type account struct {
	*jetstream.AccountInfo
	maxPayload int64
	clustered  bool
}

func readAccount(ctx context.Context, b *bus.Bus) (account, error) {
	permissions := b.Watch()
	info, err := b.JS.AccountInfo(ctx)
	if errors.Is(err, jetstream.ErrJetStreamNotEnabled) {
		err = nats.ErrNoResponders
	}
	if err != nil {
		return account{}, b.Explain("the JetStream account", permissions.OrDenial("API.INFO", err))
	}
	// Before that the fence is not reliable in a cluster. The nearest server may be only a leaf, and so does not count.
	if info.API.Level < 1 {
		return account{}, fmt.Errorf("%w: its JetStream runs on a nats-server older than 2.11, "+
			"which exactly-once commits need", ErrUnsuitable)
	}
	b.ExpectDomain(info.Domain)
	// From a leaf node, whether the deployment's own servers are a cluster cannot be seen.
	mayBeRemote := b.Domain != "" || info.Domain != ""
	return account{
		info, b.Conn.MaxPayload(), b.Conn.ConnectedClusterName() != "" || mayBeRemote || !b.Conn.IsConnected(),
	}, nil
}

func checkPayload(rules config.Rules, maxPayload int64) error {
	first, last, err := engine.ClassRange(rules)
	if err != nil {
		return err
	}
	if maxPayload < int64(bus.LeastPayload+bytesPerClass*(last-first)) {
		return fmt.Errorf("%w: its max_payload is %d bytes, and %d classes need %d",
			ErrUnsuitable, maxPayload, last-first+1, bus.LeastPayload+bytesPerClass*(last-first))
	}
	return nil
}

// tier returns the limits on streams with some number of replicas.
func (a account) tier(replicas int) jetstream.Tier {
	if len(a.Tiers) == 0 {
		return a.Tier
	}
	return a.Tiers["R"+strconv.Itoa(replicas)]
}

// allows reports whether the account may store files with some number of replicas.
func (a account) allows(replicas int) bool { return a.tier(replicas).Limits.MaxStore != 0 }

// usualReplicas returns the fewest replicas that the account allows.
func (a account) usualReplicas() int {
	for _, replicas := range []int{1, 3, 5} {
		if a.allows(replicas) {
			return replicas
		}
	}
	return 1
}

// check refuses a deployment that no smaller size would make fit. Own is its streams that exist.
func (a account) check(d config.Deployment, own streams) error {
	replicas := d.Storage.Replicas
	tier := a.tier(replicas)
	lacking := len(allStreams) - len(own)
	switch limits := tier.Limits; {
	case replicas > 1 && !a.clustered:
		return fmt.Errorf("%w: replicas is %d, but the server is not in a cluster; use --replicas 1", ErrUnsuitable, replicas)
	case !a.allows(replicas) && a.allows(a.usualReplicas()):
		return fmt.Errorf("%w: the account has no tier R%d; use --replicas %d", ErrUnsuitable, replicas, a.usualReplicas())
	case !a.allows(replicas):
		return fmt.Errorf("%w: the account's max_file is 0, and a deployment needs %s of file storage",
			ErrUnsuitable, leastRoom(d.Rules, config.Storage{}))
	case limits.MaxStreams > 0 && lacking > 0 && tier.Streams+lacking > limits.MaxStreams:
		return fmt.Errorf("%w: the account's max_streams is %d, others use %d, and a deployment needs %d; "+
			"no flag lowers that, so have the limit raised",
			ErrUnsuitable, limits.MaxStreams, max(tier.Streams-len(own), 0), len(allStreams))
	case limits.MaxConsumers > 0 && d.Rules.ClassifyBy == config.ByCell &&
		d.Rules.ClassCount+spareConsumers > limits.MaxConsumers:
		return fmt.Errorf("%w: the account's max_consumers is %d, and %d classes need %d; lower --class-count",
			ErrUnsuitable, limits.MaxConsumers, d.Rules.ClassCount, d.Rules.ClassCount+spareConsumers)
	}
	return checkPayload(d.Rules, a.maxPayload)
}

// room returns the storage that each replica of a deployment can have, counting
// what its own streams have now.
func (a account) room(replicas int, own streams) config.Size {
	tier := a.tier(replicas)
	if tier.Limits.MaxStore < 0 {
		return unlimited
	}
	// Without tiers, every replica counts against the account.
	copies := func(replicas int) int64 {
		if len(a.Tiers) > 0 {
			return 1
		}
		return int64(replicas)
	}
	reserved, used := int64(tier.ReservedStore), int64(tier.Store)
	for _, info := range own {
		reserved -= max(info.Config.MaxBytes, 0) * copies(info.Config.Replicas)
		used -= int64(info.State.Bytes) * copies(info.Config.Replicas)
	}
	return config.Size(max(tier.Limits.MaxStore-max(reserved, used, 0), 0) / copies(replicas))
}
