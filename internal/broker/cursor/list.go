package cursor

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/fragpack/fragpack/internal/broker/bus"
)

const (
	// SinkPrefix begins the key of a sink's cursor. That is only a copy for `status`, since a sink's true
	// place is in its database. No durable consumer's name has a dot.
	SinkPrefix = "sink."
)

// Put stores a cursor under a key, whoever has that.
func Put(ctx context.Context, b *bus.Bus, key string, c *Cursor) error {
	kv, err := b.Bucket(ctx, bus.Cursors)
	if err != nil {
		return err
	}
	data, err := encode(*c, "")
	if err != nil {
		return err
	}
	permissions := b.Watch()
	_, err = kv.Put(ctx, key, data)
	return permissions.OrDenial(key, err)
}

// List returns up to most cursors, by their keys. It passes over those that this release cannot read.
func List(ctx context.Context, b *bus.Bus, most int) (map[string]*Cursor, error) {
	bucket, prefix, err := b.BucketStream(ctx, bus.Cursors)
	if err != nil || bucket.Opened().State.Msgs == 0 {
		return nil, err
	}
	info, err := bucket.Info(ctx, prefix+">")
	if err != nil {
		return nil, err
	}
	subjects := slices.Sorted(maps.Keys(info.State.Subjects))
	entries, err := bus.ForEachLarge(subjects[:min(len(subjects), most)], func(subject string) (bus.Message, error) {
		return bucket.Last(ctx, subject)
	})
	cursors := map[string]*Cursor{}
	for _, entry := range entries {
		if c, err := decode(entry.Data); err == nil {
			cursors[strings.TrimPrefix(entry.Subject, prefix)] = c
		}
	}
	return cursors, err
}

// Delete removes the cursor with a key, and reports whether there was one.
func Delete(ctx context.Context, b *bus.Bus, key string) (found bool, err error) {
	if CheckName(strings.TrimPrefix(key, SinkPrefix)) != nil {
		return false, nil
	}
	bucket, prefix, err := b.BucketStream(ctx, bus.Cursors)
	if err != nil {
		return false, err
	}
	entry, err := bucket.Last(ctx, prefix+key)
	if err != nil || entry.StreamSeq == 0 {
		return false, err
	}
	// The bucket's own delete would leave a marker for ever.
	permissions := b.Watch()
	if err := bucket.Purge(ctx, prefix+key, entry.StreamSeq+1); err != nil {
		return false, fmt.Errorf("delete %q: %w", key, permissions.OrDenial(bucket.String(), err))
	}
	return len(entry.Data) > 0, nil
}
