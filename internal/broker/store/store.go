// Package store reads and writes what a deployment keeps on JetStream beside
// its events: settings, the partitioner's checkpoint, and snapshots.
package store

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/go-json-experiment/json"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/core"
)

const settingsKey = "settings"

// Store is an existing deployment. It is safe for concurrent use.
type Store struct {
	*bus.Bus
	Settings   config.Deployment // as they were when the store was opened
	FirstRules config.Rules      // those of frames that have no effective rules

	Arrivals, Classes *bus.Stream
	Assignments       *Log

	snapshots *bus.Stream
	state     jetstream.KeyValue
	latest    atomic.Pointer[config.Deployment] // that were read
	progress  progressCache
}

type settings struct {
	Version int `json:"version"`
	config.Deployment
	Quota   quota    `json:"quota,omitzero"`   // the first release passes over it
	History *changes `json:"history,omitzero"` // nil until the rules are changed

	Restoring *restoring `json:"restoring,omitzero"`
}

func newSettings(d config.Deployment) settings {
	return settings{Version: core.FormatOf(d.Rules), Deployment: d}
}

// Open opens a deployment that a worker has set up.
func Open(ctx context.Context, b *bus.Bus) (*Store, error) {
	s, err := OpenSettings(ctx, b)
	if errors.Is(err, bus.ErrNoDeployment) {
		if _, eventsErr := b.Stream(ctx, bus.Assignments); eventsErr == nil {
			return nil, bus.Missing(b.StreamName(bus.State))
		}
	}
	if err != nil {
		return nil, err
	}
	if err := s.openStreams(ctx, bus.Arrivals, bus.Classes, bus.Assignments, bus.Snapshots); err != nil {
		return nil, err
	}
	return s, nil
}

func (s *Store) openStreams(ctx context.Context, names ...bus.Name) error {
	streams, err := bus.ForEach(names, func(name bus.Name) (*bus.Stream, error) {
		stream, err := s.Stream(ctx, name)
		if errors.Is(err, bus.ErrNoDeployment) {
			err = bus.Missing(s.Name(name))
		}
		return stream, err
	})
	if err != nil {
		return err
	}
	opened := map[bus.Name]*bus.Stream{}
	for i, name := range names {
		opened[name] = streams[i]
	}
	s.Arrivals, s.Classes, s.snapshots = opened[bus.Arrivals], opened[bus.Classes], opened[bus.Snapshots]
	s.Assignments = newLog(s.Bus, opened[bus.Assignments])
	return nil
}

// Rules reads a deployment's rules, and touches nothing else.
func Rules(ctx context.Context, b *bus.Bus) (config.Rules, error) {
	s, err := OpenSettings(ctx, b)
	return s.Settings.Rules, err
}

// OpenSettings opens a deployment for its settings alone, which takes fewer permissions.
func OpenSettings(ctx context.Context, b *bus.Bus) (s *Store, err error) {
	s = &Store{Bus: b, progress: progressCache{turn: make(chan struct{}, 1)}}
	s.state, err = b.Bucket(ctx, bus.State)
	if err != nil {
		return s, err
	}
	stored, _, err := s.loadSettings(ctx)
	s.Settings, s.FirstRules = stored.Deployment, stored.firstRules()
	return s, err
}

// LatestRules returns the rules as they were last read.
func (s *Store) LatestRules() config.Rules { return s.latest.Load().Rules }

// LoadSettings returns the settings as they are stored now, and their revision.
func (s *Store) LoadSettings(ctx context.Context) (config.Deployment, uint64, error) {
	stored, revision, err := s.loadSettings(ctx)
	return stored.Deployment, revision, err
}

func (s *Store) loadSettings(ctx context.Context) (stored settings, revision uint64, err error) {
	entry, err := s.state.Get(ctx, settingsKey)
	if errors.Is(err, jetstream.ErrKeyNotFound) {
		return stored, 0, fmt.Errorf("%w in namespace %q yet", bus.ErrNoDeployment, s.Namespace)
	}
	if err == nil {
		err = decode(entry.Value(), &stored)
	}
	if errors.Is(err, core.ErrVersion) && json.Unmarshal(entry.Value(), &stored) == nil &&
		stored.Restoring != nil && stored.Restoring.Version <= core.Format {
		return stored, entry.Revision(), ErrRestoring
	}
	if err != nil {
		return stored, 0, fmt.Errorf("read the deployment's settings: %w", err)
	}
	s.latest.Store(new(stored.Deployment))
	return stored, entry.Revision(), nil
}

// document is one of the JSON formats.
type document interface {
	settings | Checkpoint | manifest
}

// decode looks at a document's version before anything else.
func decode[T document](data []byte, into *T) error {
	var prefix struct {
		Version int `json:"version"`
	}
	if err := json.Unmarshal(data, &prefix); err != nil || prefix.Version < 1 {
		return core.ErrForeign
	}
	if prefix.Version > core.Format {
		return core.ErrVersion
	}
	if err := json.Unmarshal(data, into); err != nil {
		return fmt.Errorf("%w: %w", core.ErrForeign, err)
	}
	return nil
}

func encode[T document](doc T) []byte {
	data, err := json.Marshal(doc, json.Deterministic(true))
	if err != nil {
		panic(err) // the documents hold nothing that can fail to marshal
	}
	return data
}
