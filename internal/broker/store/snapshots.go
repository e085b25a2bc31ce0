package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/nats-io/nuid"

	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/frame"
)

// snapshotHeader keeps apart the chunks of two workers that write at once.
const snapshotHeader = "Fragpack-Snapshot"

// Snapshot describes a complete snapshot.
type Snapshot struct {
	frame.Point
	ID     string `json:"id"`
	Items  int    `json:"items"` // and tombstones
	First  uint64 `json:"first"` // its first and last chunk in the snapshots stream
	Last   uint64 `json:"last"`
	Chunks int    `json:"chunks,omitzero"` // absent if an earlier release wrote the list
	Time   int64  `json:"time"`            // when it was complete, in Unix nanoseconds by [Store.SnapshotClock]

	Effective core.EffectiveRules `json:"terms,omitzero"`
}

// Synced reports whether the snapshot, and the events that it follows, were
// stored by a time that is long enough ago for them to be on disk.
func (s Snapshot) Synced(by time.Time) bool { return s.Time <= by.UnixNano() }

// IsAheadOf reports whether the snapshot shows events past a log's last commit.
func (s Snapshot) IsAheadOf(last LastCommit) bool {
	return s.Seq > last.Seq || s.StreamSeq > last.StreamSeq
}

// worthKeeping picks up to four snapshots from a list that is newest first. It keeps
// the newest, and the one before in case that is damaged. A power cut could take both,
// so it also keeps the newest that is synced, and the next to be synced.
func worthKeeping(list []Snapshot, syncedBy time.Time) (kept []Snapshot) {
	synced := slices.IndexFunc(list, func(s Snapshot) bool { return s.Synced(syncedBy) })
	if synced < 0 {
		synced = len(list)
	}
	for i, s := range list {
		if i < 2 || i == synced || i == synced-1 {
			kept = append(kept, s)
		}
	}
	return kept
}

// manifest lists a class's snapshots, newest first.
type manifest struct {
	Version   int        `json:"version"`
	Snapshots []Snapshot `json:"snapshots"`
}

func manifestKey(c core.Class) string { return "snapshots." + c.String() }

func (s *Store) snapshotSubject(c core.Class) string { return s.Subject("snapshot", c.String()) }

// Snapshots lists a class's snapshots, newest first.
func (s *Store) Snapshots(ctx context.Context, c core.Class) ([]Snapshot, error) {
	list, _, err := s.manifest(ctx, c)
	return list, err
}

func (s *Store) manifest(ctx context.Context, c core.Class) ([]Snapshot, uint64, error) {
	var m manifest
	entry, err := s.state.Get(ctx, manifestKey(c))
	if errors.Is(err, jetstream.ErrKeyNotFound) {
		return nil, 0, nil
	}
	if err == nil {
		// A list that is damaged names no snapshot. The log must then stand alone.
		err = decode(entry.Value(), &m)
		if errors.Is(err, core.ErrForeign) {
			return nil, entry.Revision(), nil
		}
	}
	if err != nil {
		return nil, 0, fmt.Errorf("list the snapshots of class %s: %w", c, err)
	}
	return m.Snapshots, entry.Revision(), nil
}

func (s *Store) saveManifest(ctx context.Context, c core.Class, list []Snapshot, revision uint64) (err error) {
	m := manifest{core.FormatFirst, list}
	if slices.ContainsFunc(list, func(one Snapshot) bool { return one.Effective != core.EffectiveRules{} }) {
		m.Version = core.FormatRules
	}
	if data := encode(m); revision == 0 {
		_, err = s.state.Create(ctx, manifestKey(c), data)
	} else {
		_, err = s.state.Update(ctx, manifestKey(c), data, revision)
	}
	if err != nil {
		return fmt.Errorf("update the snapshots of class %s: %w", c, err)
	}
	return nil
}

// SaveSnapshot stores a snapshot, and removes those that it makes needless.
func (s *Store) SaveSnapshot(
	ctx context.Context, c core.Class, snapshot *frame.Snapshot, syncDelay time.Duration,
) error {
	// Reading the list first means that the update fails if any other worker
	// lists a snapshot, or purges for one, while the chunks are on their way.
	list, revision, err := s.manifest(ctx, c)
	if err != nil {
		return err
	}
	if len(list) > 0 && list[0].Seq > snapshot.Seq {
		return ErrFenced
	}
	saved := Snapshot{Point: snapshot.Point, ID: nuid.Next(), Items: snapshot.Items, Effective: snapshot.Effective}
	out := s.NewPublisher()
	defer out.Close()
	chunks := snapshot.Chunks()
	saved.Chunks = len(chunks)
	if err := s.checkRoom(ctx, chunks, list, syncDelay); err != nil {
		return fmt.Errorf("store a snapshot of class %s: %w", c, err)
	}
	var rest time.Duration // leaves the connection and the server to the commits
	for _, chunk := range chunks {
		time.Sleep(rest)
		began := time.Now()
		stored := out.Write(ctx, bus.NewMessage(s.snapshotSubject(c), snapshotHeader, saved.ID, chunk))[0]
		rest = min(2*time.Since(began), 10*time.Millisecond)
		if stored.Err != nil {
			return fmt.Errorf("store a snapshot of class %s: %w", c, stored.Err)
		}
		saved.First, saved.Last = cmp.Or(saved.First, stored.StreamSeq), stored.StreamSeq
	}
	now, err := s.SnapshotClock(ctx)
	if err != nil {
		return err
	}
	saved.Time = now.UnixNano()
	list = worthKeeping(slices.Insert(list, 0, saved), now.Add(-syncDelay))
	if err := s.saveManifest(ctx, c, list, revision); err != nil {
		return err
	}
	return s.snapshots.Purge(ctx, s.snapshotSubject(c), min(saved.First, list[len(list)-1].First))
}

// ErrNoRoom means that there are more live items than the snapshots stream has room for.
var ErrNoRoom = errors.New("the live items have outgrown the room for snapshots")

// ErrTooSoon means that a snapshot must wait until the earlier ones are synced.
var ErrTooSoon = errors.New("the earlier snapshots are not synced yet")

// checkRoom spares a stream with a limit the first chunks of a snapshot that cannot be
// finished. They would take the room of other classes' snapshots.
//
// Only a new snapshot lets old ones go, so there must always be room for one. A class that waits
// until its second newest is synced keeps three at most. One that does not may pile them up.
func (s *Store) checkRoom(ctx context.Context, chunks [][]byte, list []Snapshot, syncDelay time.Duration) error {
	info, err := s.snapshots.Info(ctx, "")
	if err != nil || info.Config.MaxBytes <= 0 {
		return err
	}
	size := int64(info.State.Bytes)
	for _, chunk := range chunks {
		size += int64(len(chunk))
	}
	// The age counts both ways, lest a clock that was set back hold up all snapshots.
	if isTight := size > info.Config.MaxBytes/10; isTight && len(list) > 1 &&
		info.TimeStamp.Sub(time.Unix(0, list[1].Time)).Abs() < syncDelay {
		return ErrTooSoon
	}
	if size > info.Config.MaxBytes {
		return fmt.Errorf("%w: %s may hold %s; have the account's max_file raised or the disk enlarged, "+
			"and restart a worker",
			ErrNoRoom, s.snapshots, config.Size(info.Config.MaxBytes))
	}
	return nil
}

// SnapshotClock returns the time on the server that stores the snapshots. One worker
// stores a snapshot and another may judge its age, so neither's own clock will do.
func (s *Store) SnapshotClock(ctx context.Context) (time.Time, error) {
	info, err := s.snapshots.Info(ctx, "")
	if err != nil {
		return time.Time{}, err
	}
	return info.TimeStamp, nil
}

// SnapshotCensus is what changes when one of a class's snapshots, or its list, is removed.
type SnapshotCensus struct {
	Chunks, First uint64 // how many the class has, and the stream sequence of any class's oldest

	lists, listsEnd uint64 // of the bucket
}

// CountSnapshots takes the census of every class.
func (s *Store) CountSnapshots(ctx context.Context) (func(core.Class) SnapshotCensus, error) {
	bucket, err := s.Stream(ctx, bus.State)
	if err != nil {
		return nil, err
	}
	info, err := s.snapshots.Info(ctx, s.Subject("snapshot", "*"))
	return func(c core.Class) SnapshotCensus {
		lists := bucket.Opened().State
		return SnapshotCensus{info.State.Subjects[s.snapshotSubject(c)], info.State.FirstSeq, lists.Msgs, lists.LastSeq}
	}, err
}

// ForgetSnapshots takes snapshots off the class's list, so that trimming no
// longer counts on them.
func (s *Store) ForgetSnapshots(ctx context.Context, c core.Class, useless []Snapshot) error {
	list, revision, err := s.manifest(ctx, c)
	if err != nil {
		return err
	}
	list = slices.DeleteFunc(list, func(one Snapshot) bool { return slices.Contains(useless, one) })
	return s.saveManifest(ctx, c, list, revision)
}

// ReadSnapshot visits a snapshot's items, a chunk at a time. If it returns core.ErrDamaged, the
// items visited so far are only some of them.
func (s *Store) ReadSnapshot(
	ctx context.Context, c core.Class, snapshot Snapshot, visit func([]frame.Item) error,
) error {
	return s.ReadChunks(ctx, c, snapshot, func(_ []byte, items []frame.Item) error { return visit(items) })
}

// ReadChunks is ReadSnapshot for a caller that also wants each chunk as it is stored.
func (s *Store) ReadChunks(
	ctx context.Context, c core.Class, snapshot Snapshot, visit func([]byte, []frame.Item) error,
) error {
	var chunk []frame.Item
	chunks, items := 0, 0
	err := s.snapshots.Scan(ctx, s.snapshotSubject(c), snapshot.First, snapshot.Last, func(m bus.Message) (err error) {
		if id := m.Header.Get(snapshotHeader); id != snapshot.ID {
			if id == "" {
				s.NoteForeign(m)
			}
			return nil
		}
		chunk, err = frame.ReadChunk(m.Data, snapshot.Point, chunks, chunk[:0])
		if err != nil {
			return err
		}
		chunks, items = chunks+1, items+len(chunk)
		return visit(m.Data, chunk)
	})
	if err == nil && (chunks == 0 || items != snapshot.Items) {
		err = core.ErrDamaged
	}
	if err != nil {
		return fmt.Errorf("read the snapshot of class %s at event %d: %w", c, snapshot.Seq, err)
	}
	return nil
}
