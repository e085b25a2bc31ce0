package client

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"regexp"
	"slices"
	"time"

	"github.com/cenkalti/backoff/v4"
	"github.com/go-json-experiment/json"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/nats-io/nuid"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
)

const (
	cursorVersion = 1
	// unknownSeq stands for a class whose first event may have any Seq.
	unknownSeq = math.MaxUint64
)

var durableName = regexp.MustCompile(`^[\w-]{1,128}$`)

// cursor is a consumer's place in the events. A durable JetStream consumer would not
// do: it cannot stop inside a frame, nor tell what retention has removed.
type cursor struct {
	Version int                   `json:"version"`
	Owner   string                `json:"owner"`
	Offset  bus.Offset            `json:"frame"` // of the last frame that was yielded whole
	Seqs    map[core.Class]uint64 `json:"seqs"`  // the last event yielded; 0 if absent
	// Before holds the Seqs from before the bus lost events. A class may go on from
	// any earlier event, but a later one still means a gap.
	Before map[core.Class]uint64 `json:"before,omitempty"`

	kv       jetstream.KeyValue // nil unless the consumer is durable
	name     string
	revision uint64
	written  uint64     // the revision of this consumer's latest write
	occupied []occupied // when the cursor began at the end, in order
}

// occupied is a class that has live items.
type occupied struct {
	class core.Class
	items int
}

func openCursor(ctx context.Context, b *bus.Bus, events *store.Log, options ConsumerOptions) (*cursor, error) {
	c := &cursor{Version: cursorVersion, Seqs: map[core.Class]uint64{}, name: options.Durable}
	if c.name != "" {
		if err := c.load(ctx, b); err != nil {
			return nil, fmt.Errorf("durable consumer %q: %w", c.name, err)
		}
	}
	if c.revision == 0 {
		if err := c.begin(ctx, b, events, options.FromStart); err != nil {
			return nil, err
		}
	}
	c.Owner = nuid.Next()
	return c, c.save(ctx)
}

func (c *cursor) load(ctx context.Context, b *bus.Bus) (err error) {
	if !durableName.MatchString(c.name) {
		return errors.New("a name has up to 128 letters, digits, '-' and '_'")
	}
	c.kv, err = b.Bucket(ctx, bus.Cursors)
	if err != nil {
		return err
	}
	entry, err := c.kv.Get(ctx, c.name)
	if errors.Is(err, jetstream.ErrKeyNotFound) {
		return nil
	}
	if err != nil {
		return err
	}
	c.revision, err = entry.Revision(), json.Unmarshal(entry.Value(), c)
	if c.Version > cursorVersion {
		return core.ErrVersion
	}
	if err == nil && c.Seqs == nil {
		return core.ErrForeign
	}
	return err
}

// begin notes where each class stands, so that a later gap shows.
func (c *cursor) begin(ctx context.Context, b *bus.Bus, events *store.Log, fromStart bool) error {
	info, err := events.Info(ctx, b.AllEvents())
	if err != nil {
		return err
	}
	if !fromStart {
		c.Offset = bus.End(info)
	}
	for subject := range info.State.Subjects {
		if class, ok := core.ClassOf(subject); ok {
			c.Seqs[class] = unknownSeq
		}
	}
	if fromStart {
		return nil
	}
	classes := slices.Sorted(maps.Keys(c.Seqs))
	lasts, err := events.LastCommits(ctx, classes)
	if err != nil {
		return err
	}
	var newest bus.Offset
	for i, last := range lasts {
		c.Seqs[classes[i]] = last.Seq
		if last.Items > 0 {
			c.occupied = append(c.occupied, occupied{classes[i], last.Items})
		}
		if last.StreamSeq > newest.StreamSeq {
			newest = bus.Offset{
				StreamSeq: last.StreamSeq, Time: last.Time, Subject: b.EventSubject(classes[i]), Record: last.Seq,
			}
		}
	}
	// This says more than the stream's state does. A frame that has come since will soon take its place.
	if 0 < newest.StreamSeq && newest.StreamSeq <= c.Offset.StreamSeq {
		c.Offset = newest
	}
	return nil
}

// rewind moves to just before the first frame that was stored after the lost ones.
func (c *cursor) rewind(ctx context.Context, events *store.Log) error {
	info, err := events.Info(ctx, "")
	if err != nil {
		return err
	}
	first, err := events.FirstSince(ctx, info, time.Unix(0, c.Offset.Time+1))
	if err != nil {
		return err
	}
	if first == 0 {
		first = info.State.LastSeq + 1
	}
	c.Offset = bus.Offset{StreamSeq: min(first, c.Offset.StreamSeq) - 1}
	before := map[core.Class]uint64{}
	for class := range c.Seqs {
		before[class], c.Seqs[class] = c.most(class), unknownSeq
	}
	c.Before = before
	return nil
}

// most returns the highest Seq that a class's next frame can follow without a gap.
func (c *cursor) most(class core.Class) uint64 {
	if before, rewound := c.Before[class]; rewound && c.Seqs[class] == unknownSeq {
		return before
	}
	return c.Seqs[class]
}

func (c *cursor) durable() bool { return c.kv != nil }

func (c *cursor) save(ctx context.Context) error {
	if !c.durable() {
		return nil
	}
	// A read may be answered by a replica that is behind, and then the next write is refused too.
	const tries = 5
	err := backoff.Retry(func() error {
		err := c.write(ctx)
		if !bus.IsRefused(err) {
			return backoff.Permanent(err)
		}
		if err := c.findRevision(ctx); err != nil {
			return backoff.Permanent(err)
		}
		return err
	}, backoff.WithMaxRetries(bus.Backoff(ctx), tries))
	if err != nil {
		return fmt.Errorf("store the place of durable consumer %q: %w", c.name, err)
	}
	return nil
}

// findRevision reads the stored revision after a refused write. That may be this
// consumer's own write whose ack was lost, or an older one if the bus lost writes.
// Only a revision by another owner after this one's latest means that another consumer has taken over.
// Before its first write, the consumer is the one that takes over.
func (c *cursor) findRevision(ctx context.Context) error {
	entry, err := c.kv.Get(ctx, c.name)
	if errors.Is(err, jetstream.ErrKeyNotFound) {
		c.revision = 0
		return nil
	} else if err != nil {
		return err
	}
	var stored cursor
	if json.Unmarshal(entry.Value(), &stored) == nil && stored.Owner != c.Owner &&
		c.written > 0 && entry.Revision() > c.written {
		return ErrTakenOver
	}
	c.revision = entry.Revision()
	return nil
}

func (c *cursor) write(ctx context.Context) error {
	data, err := json.Marshal(c, json.Deterministic(true))
	if err != nil {
		return err
	}
	var revision uint64
	if c.revision == 0 {
		revision, err = c.kv.Create(ctx, c.name, data)
	} else {
		revision, err = c.kv.Update(ctx, c.name, data, c.revision)
	}
	if err == nil {
		c.revision, c.written = revision, revision
	}
	return err
}
