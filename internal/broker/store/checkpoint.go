package store

import (
	"context"
	"errors"
	"fmt"

	"github.com/go-json-experiment/json"
	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
)

// Checkpoint is how far the partitioner has got: every request up to Arrival
// is stored on its class's subject. It lives in the classes stream, so a power
// cut cannot keep the checkpoint and lose the frames before it.
type Checkpoint struct {
	Version int                   `json:"version"`
	Writer  string                `json:"writer"`
	Arrival bus.Offset            `json:"arrival"`
	Stamp   int64                 `json:"stamp"` // see core.Position
	Classes map[core.Class]Routed `json:"classes"`
	// LastCall is the stamp of the latest arrival whose caller may try it again.
	LastCall int64 `json:"last_call,omitzero"`
	// FirstServer is the id of the writer's server, until some arrival is old enough to be on disk.
	// A server takes a new id at each start.
	FirstServer string           `json:"young,omitempty"`
	Timeline    *engine.Timeline `json:"timeline,omitzero"` // only in format 3

	// Stored is the checkpoint's own place in the classes stream; zero if there is none yet.
	Stored bus.Offset `json:"-"`
	fence  uint64     // what the next checkpoint must follow: Stored, or a foreign message since
}

// Routed is what the partitioner has sent to one class.
type Routed struct {
	Requests uint64        `json:"requests"` // ticks are not counted
	Last     core.Position `json:"last"`
}

// ErrFenced means that another worker has written where this one was about to.
var ErrFenced = errors.New("another worker has taken over")

// CheckpointSubject returns the subject of the checkpoints.
func (s *Store) CheckpointSubject() string { return s.Subject("checkpoint") }

// Checkpoint returns the latest checkpoint.
func (s *Store) Checkpoint(ctx context.Context) (Checkpoint, error) {
	m, fence, err := s.Classes.LastOwn(ctx, s.CheckpointSubject(), isNoCheckpoint)
	c := Checkpoint{Classes: map[core.Class]Routed{}, Stored: m.Offset, fence: fence}
	if err == nil && m.StreamSeq > 0 {
		err = decode(m.Data, &c)
	}
	if err != nil {
		return c, fmt.Errorf("read the partitioner's checkpoint: %w", err)
	}
	return c, nil
}

// isNoCheckpoint looks for the keys that a checkpoint of any version has.
func isNoCheckpoint(m bus.Message) bool {
	var keys struct {
		Version int    `json:"version"`
		Writer  string `json:"writer"`
	}
	return json.Unmarshal(m.Data, &keys) != nil || keys.Version < 1 || keys.Writer == ""
}

// SaveCheckpoint tries once to store c as the successor of c.Stored, which it
// moves on. It returns ErrFenced if another writer's checkpoint came between.
func (s *Store) SaveCheckpoint(ctx context.Context, out *bus.Publisher, c *Checkpoint) error {
	c.Version = core.FormatFirst
	if c.Timeline != nil {
		c.Version = max(core.FormatRules, core.FormatOf(c.Timeline.Rules.Rules))
	}
	seq, err := out.Append(ctx, &nats.Msg{Subject: s.CheckpointSubject(), Data: encode(*c)}, c.fence)
	if err == nil {
		c.Stored, c.fence = bus.Offset{StreamSeq: seq}, seq
		return nil
	}
	latest, readErr := s.Checkpoint(ctx)
	if readErr != nil {
		return err
	}
	if latest.Stored.StreamSeq < c.Stored.StreamSeq ||
		(latest.Stored.StreamSeq > c.Stored.StreamSeq && latest.Writer != c.Writer) {
		return ErrFenced
	}
	c.Stored, c.fence = latest.Stored, latest.fence // an earlier try may have landed after all
	return err
}
