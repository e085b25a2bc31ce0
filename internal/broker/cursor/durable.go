package cursor

import (
	"context"
	"errors"
	"fmt"
	"regexp"

	"github.com/cenkalti/backoff/v4"
	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/nats-io/nuid"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/core"
)

const version = 1

var validName = regexp.MustCompile(`^[\w-]{1,128}$`)

// ErrTakenOver means that another consumer has started under the same durable name.
var ErrTakenOver = errors.New("another consumer has taken over this durable name")

// CheckName refuses a name that cannot be a key in the bucket.
func CheckName(name string) error {
	if !validName.MatchString(name) {
		return errors.New("a name has up to 128 letters, digits, '-' and '_'")
	}
	return nil
}

// Durable is one consumer's hold on a name. The latest to open a name has it.
type Durable struct {
	kv          jetstream.KeyValue
	name, owner string
	revision    uint64
	written     uint64 // the revision of this consumer's latest write
}

// Open returns the handle on a name, and the cursor that is stored under it, if there is one.
func Open(ctx context.Context, b *bus.Bus, name string) (d *Durable, stored *Cursor, err error) {
	d = &Durable{name: name, owner: nuid.Next()}
	if err = CheckName(name); err == nil {
		d.kv, err = b.Bucket(ctx, bus.Cursors)
	}
	if err == nil {
		stored, err = d.read(ctx)
	}
	if err != nil {
		return nil, nil, fmt.Errorf("durable consumer %q: %w", name, err)
	}
	return d, stored, nil
}

func (d *Durable) read(ctx context.Context) (*Cursor, error) {
	entry, err := d.kv.Get(ctx, d.name)
	if errors.Is(err, jetstream.ErrKeyNotFound) {
		d.revision = 0
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	d.revision = entry.Revision()
	return decode(entry.Value())
}

func decode(data []byte) (*Cursor, error) {
	c := &Cursor{Times: map[core.Class]int64{}}
	err := json.Unmarshal(data, c)
	switch {
	case c.Version > version:
		return nil, core.ErrVersion
	case err != nil, c.Seqs == nil, c.Times == nil:
		return nil, core.ErrForeign
	}
	return c, nil
}

func encode(c Cursor, owner string) ([]byte, error) {
	c.Version, c.Owner = version, owner
	return json.Marshal(c, json.Deterministic(true), jsontext.AllowInvalidUTF8(true))
}

// Save stores a cursor, unless another consumer has taken the name over.
func (d *Durable) Save(ctx context.Context, c *Cursor) error {
	// A read may be answered by a replica that is behind, and then the next write is refused too.
	const tries = 5
	err := backoff.Retry(func() error {
		err := d.write(ctx, c)
		if !bus.IsRefused(err) {
			return backoff.Permanent(err)
		}
		if err := d.findRevision(ctx); err != nil {
			return backoff.Permanent(err)
		}
		return err
	}, backoff.WithMaxRetries(bus.Backoff(ctx), tries))
	if err != nil {
		return fmt.Errorf("store the place of durable consumer %q: %w", d.name, err)
	}
	return nil
}

// findRevision reads the stored revision after a refused write. That may be this
// consumer's own write whose ack was lost, or an older one if the bus lost writes.
// Only a revision by another owner after this one's latest means that another consumer has taken over.
// Before its first write, the consumer is the one that takes over.
func (d *Durable) findRevision(ctx context.Context) error {
	mine := d.revision
	stored, err := d.read(ctx)
	if stored != nil && stored.Owner != d.owner && d.written > 0 && d.revision > d.written {
		d.revision = mine // so that every later write is refused too
		return ErrTakenOver
	}
	if errors.Is(err, core.ErrForeign) {
		return nil
	}
	return err
}

func (d *Durable) write(ctx context.Context, c *Cursor) error {
	data, err := encode(*c, d.owner)
	if err != nil {
		return err
	}
	var revision uint64
	if d.revision == 0 {
		revision, err = d.kv.Create(ctx, d.name, data)
	} else {
		revision, err = d.kv.Update(ctx, d.name, data, d.revision)
	}
	if err == nil {
		d.revision, d.written = revision, revision
	}
	return err
}
