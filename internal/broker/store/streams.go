package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/core"
)

const (
	// membershipAge removes the records of workers that were killed.
	membershipAge = time.Minute
	// DuplicateWindow is the least for which the arrivals stream must know a message id. Senders try again within it.
	DuplicateWindow = time.Minute
	// Cursors are written by consumers, so their bucket is always bounded.
	maxCursorBytes = 64 << 20
	// Each packer holds a consumer, and a server's default limit is a thousand.
	maxConsumers = 4 * classes.MaxClasses
)

// allStreams is in the order of creation. Arrivals come last, so that a producer who
// is accepted can count on the rest.
var allStreams = []bus.Name{
	bus.State, bus.Membership, bus.Cursors, bus.Snapshots, bus.Assignments, bus.Classes, bus.Arrivals,
}

// streams holds the state of each of a deployment's streams that exists.
type streams map[bus.Name]*jetstream.StreamInfo

func findStreams(ctx context.Context, b *bus.Bus) (streams, error) {
	infos, err := bus.ForEach(allStreams, func(name bus.Name) (*jetstream.StreamInfo, error) {
		stream, err := b.Stream(ctx, name)
		if err == nil {
			return stream.Opened(), nil
		} else if errors.Is(err, bus.ErrNoDeployment) {
			return nil, nil
		}
		return nil, err
	})
	found := streams{}
	for i, info := range infos {
		if info != nil {
			found[allStreams[i]] = info
		}
	}
	return found, err
}

// checkEssential returns [bus.ErrMissing] for a stream that the workers cannot do without.
func (found streams) checkEssential(b *bus.Bus) error {
	for _, name := range allStreams {
		if found[name] == nil && name != bus.Membership && name != bus.Cursors {
			return bus.Missing(b.StreamName(name))
		}
	}
	return nil
}

// maxBytes returns the size at which a stream refuses more, or 0 for none.
func (s settings) maxBytes(name bus.Name) int64 {
	return int64(map[bus.Name]config.Size{
		bus.Arrivals: s.Storage.MaxBacklog, bus.Classes: s.Storage.MaxBacklog,
		bus.Assignments: s.Quota.Events, bus.Snapshots: s.Quota.Snapshots,
		bus.State: s.Quota.Bucket, bus.Membership: s.Quota.Bucket, bus.Cursors: cmp.Or(s.Quota.Bucket, maxCursorBytes),
	}[name])
}

// reserved returns the room that the streams claim on each replica.
func (s settings) reserved() (total config.Size) {
	for _, name := range allStreams {
		total += config.Size(s.maxBytes(name))
	}
	return total
}

// streamConfig describes a stream from which the server never drops a message by itself:
// what may go is decided by package trim alone. The duplicate window is left to the
// server, whose default is two minutes or its own limit.
//
// Buckets are created as streams too, because the client library would name a window.
func (p *provisioner) streamConfig(name bus.Name) jetstream.StreamConfig {
	c := jetstream.StreamConfig{
		Name: p.StreamName(name), Storage: jetstream.FileStorage, Discard: jetstream.DiscardNew,
		Replicas: p.stored.Storage.Replicas, MaxBytes: p.stored.maxBytes(name),
	}
	if name.IsBucket() {
		c.Subjects, c.MaxMsgsPerSubject = []string{"$KV." + p.Name(name) + ".>"}, 1
		c.AllowRollup, c.DenyDelete, c.AllowDirect = true, true, true
		if name == bus.Membership {
			c.MaxAge = membershipAge
		}
		return c
	}
	c.Subjects = map[bus.Name][]string{
		bus.Snapshots: {p.Subject("snapshot", "*")}, bus.Assignments: {p.AllEvents()},
		bus.Classes: {p.Subject("class", "*"), p.CheckpointSubject()}, bus.Arrivals: {p.Subject("arrivals")},
	}[name]
	if name == bus.Arrivals && (p.stored.Rules.TTL > 0 || p.stored.Version >= core.FormatRules) {
		c.Subjects = append(c.Subjects, p.TickSubject())
	}
	if name == bus.Assignments {
		c.Metadata = map[string]string{layoutKey: layoutText(p.stored.Rules)}
		if p.restoring != nil {
			c.Metadata[restoringKey] = "1"
		}
	}
	// This keeps out a foreign message that is too large to fetch. Under a smaller
	// max_payload it would also keep out the frames of the first release.
	if name != bus.Arrivals && p.Conn.MaxPayload() >= 512<<10 {
		c.MaxMsgSize = int32(p.FetchableBytes())
	}
	c.MaxConsumers = maxConsumers
	if limit := p.account.tier(c.Replicas).Limits.MaxConsumers; limit > 0 {
		c.MaxConsumers = min(maxConsumers, limit)
	}
	return c
}

// create creates a stream, unless it exists.
func (p *provisioner) create(ctx context.Context, name bus.Name) error {
	if p.streams[name] != nil {
		return nil
	}
	permissions := p.Watch()
	stream, err := p.JS.CreateStream(ctx, p.streamConfig(name))
	if err != nil {
		return fmt.Errorf("set up stream %s: %w", p.StreamName(name), permissions.OrDenial(p.StreamName(name), err))
	}
	p.streams[name] = stream.CachedInfo()
	return nil
}

// widenDuplicateWindow refuses a server that does not allow [DuplicateWindow].
func (p *provisioner) widenDuplicateWindow(ctx context.Context) error {
	const invalid = 10052
	c := p.streams[bus.Arrivals].Config
	if c.Duplicates >= DuplicateWindow {
		return nil
	}
	short := shortWindow(c)
	c.Duplicates = DuplicateWindow
	stream, err := p.JS.UpdateStream(ctx, c)
	if bus.HasCode(err, invalid) {
		return fmt.Errorf("%w: %s; allow 1m in the server's JetStream limits (%w)", ErrUnsuitable, short, err)
	} else if err != nil {
		return fmt.Errorf("%s: %w", short, err)
	}
	p.streams[bus.Arrivals] = stream.CachedInfo()
	p.log.Warn(short + "; it now has 1m")
	return nil
}

func shortWindow(c jetstream.StreamConfig) string {
	return fmt.Sprintf("%s has a duplicate_window of %s, so a retry could be decided twice", c.Name, c.Duplicates)
}

// isOutOfRoom reports whether the account or the server has too little storage left to reserve.
func isOutOfRoom(err error) bool {
	const insufficientStorage, noSuitablePeers = 10047, 10005
	return bus.HasCode(err, insufficientStorage) ||
		(bus.HasCode(err, noSuitablePeers) && strings.Contains(err.Error(), "insufficient storage"))
}

// explainRefusal makes an error final, if it is the server's refusal of a stream's configuration.
func (p *provisioner) explainRefusal(err error) error {
	const (
		tooManyConsumers, tooManyStreams, invalid, subjectsOverlap = 10026, 10027, 10052, 10065
		noCluster, needsMaxBytes, noSuchTier, tooLarge             = 10074, 10113, 10120, 10122
	)
	switch {
	case isOutOfRoom(err):
		return fmt.Errorf("%w: the account's or the server's max_file has no room for these settings; "+
			"lower --max-backlog or --retention (%w)", ErrUnsuitable, err)
	case bus.HasCode(err, subjectsOverlap):
		return fmt.Errorf("%w: another stream stores some of %s.>; choose another --namespace (%w)",
			ErrUnsuitable, p.Namespace, err)
	case bus.HasCode(err, tooManyConsumers, tooManyStreams, invalid, noCluster, needsMaxBytes, noSuchTier, tooLarge):
		return fmt.Errorf("%w: %w", ErrUnsuitable, err)
	}
	return err
}

// Streams lists a namespace's streams and buckets that exist, in the order in which to delete them.
// It leaves out one that only has such a name.
func Streams(ctx context.Context, b *bus.Bus) (own []*jetstream.StreamInfo, err error) {
	found, err := findStreams(ctx, b)
	for _, name := range slices.Backward(allStreams) {
		prefix := b.Subject("")
		if name.IsBucket() {
			prefix = "$KV." + b.Name(name) + "."
		}
		isOurs := func(subject string) bool { return strings.HasPrefix(subject, prefix) }
		if info := found[name]; info != nil && slices.ContainsFunc(info.Config.Subjects, isOurs) {
			own = append(own, info)
		}
	}
	return own, err
}

// DeleteStream deletes one of those, unless it has gone.
func DeleteStream(ctx context.Context, b *bus.Bus, name string) error {
	ctx, cancel := context.WithTimeout(ctx, 3*bus.Timeout) // a large stream takes a while
	defer cancel()
	permissions := b.Watch()
	if err := b.JS.DeleteStream(ctx, name); err != nil && !errors.Is(err, jetstream.ErrStreamNotFound) {
		return fmt.Errorf("delete %s: %w", name, permissions.OrDenial(name, err))
	}
	return nil
}
