package store

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strconv"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/frame"
)

// A restore first stores the settings under a version that no release serves, which keeps every worker out.
// It ends by storing them under their true version. Whatever lies between may be done again.
const (
	unfinishedVersion = 1_000_000
	// restoringKey is in the metadata of the log meanwhile, since a consumer may not read the settings.
	restoringKey = "fragpack_restoring"
	// RestoredHeader says that the frame with a [LossHeader] comes from a restore.
	RestoredHeader = "Fragpack-Restored"
)

var (
	// ErrRestoring means that a namespace is not whole yet.
	ErrRestoring = errors.New("the namespace is being restored; if no restore is running, run it again")
	// ErrOccupied means that a restore would overwrite a deployment.
	ErrOccupied = errors.New("the namespace is not empty")
)

// restoring is the part of the settings that only an unfinished restore has.
type restoring struct {
	Version int  `json:"version"` // the true one
	InPlace bool `json:"in_place,omitzero"`
}

// MarshalJSON returns the settings as they are stored.
func (h History) MarshalJSON() ([]byte, error) { return encode(h.stored), nil }

// UnmarshalJSON reads settings that were stored elsewhere.
func (h *History) UnmarshalJSON(data []byte) error {
	if err := decode(data, &h.stored); err != nil {
		return err
	}
	for _, change := range h.All() {
		if err := change.Rules.Validate(); err != nil {
			return err
		}
	}
	return h.Rules().Validate()
}

// Deployment returns the present settings.
func (h History) Deployment() config.Deployment { return h.stored.Deployment }

// Restoration is a namespace that no worker serves until Finish is called.
type Restoration struct {
	*Store
	History History
	p       *provisioner
}

// BeginRestore prepares an empty namespace, or one whose restore was left unfinished, for some saved settings.
// Of the worker's settings it takes only the storage.
func BeginRestore(
	ctx context.Context, b *bus.Bus, saved History, worker config.Worker, log *slog.Logger,
) (*Restoration, error) {
	worker.Rules = saved.Rules()
	p := &provisioner{Store: &Store{Bus: b}, worker: worker, log: log, restoring: &restoring{}}
	if err := p.survey(ctx); err != nil {
		return nil, err
	}
	err := p.load(ctx)
	isUnfinished := errors.Is(err, ErrRestoring) && !p.stored.Restoring.InPlace
	isEmpty := errors.Is(err, bus.ErrNoDeployment) &&
		!slices.ContainsFunc(allStreams, func(name bus.Name) bool { return name != bus.State && p.streams[name] != nil })
	switch {
	case isEmpty:
		err = p.checkAlone(ctx)
	case isUnfinished:
		err = p.startOver(ctx)
	case err == nil, errors.Is(err, bus.ErrNoDeployment), errors.Is(err, ErrRestoring), errors.Is(err, core.ErrVersion):
		err = fmt.Errorf("%w: %q has a deployment, or a part of one; restore under another --namespace, "+
			"or first run `packworker remove`", ErrOccupied, b.Namespace)
	}
	if err != nil {
		return nil, err
	}
	if !p.worker.Named["replicas"] && !p.account.clustered {
		p.worker.Storage.Replicas = 1
	}
	p.stored = saved.stored
	if err := p.found(ctx); err != nil {
		return nil, err
	}
	return p.prepare(ctx)
}

// startOver removes what an unfinished restore has written, except its settings.
func (p *provisioner) startOver(ctx context.Context) error {
	p.stored.Version = p.stored.Restoring.Version
	if err := p.save(ctx, p.stored); err != nil { // which stops that restore, if it is still running
		return err
	}
	for _, name := range allStreams[1:] {
		if err := p.drop(ctx, name); err != nil {
			return err
		}
	}
	bucket, prefix, err := p.BucketStream(ctx, bus.State)
	if err != nil {
		return err
	}
	return bucket.Purge(ctx, prefix+"snapshots.*", p.revision)
}

// BeginRestoreInPlace stops a namespace whose streams were put back from a copy. It keeps the log and the snapshots.
func BeginRestoreInPlace(ctx context.Context, b *bus.Bus, log *slog.Logger) (*Restoration, error) {
	p := &provisioner{Store: &Store{Bus: b}, log: log, restoring: &restoring{InPlace: true}}
	if err := p.survey(ctx); err != nil {
		return nil, err
	}
	if err := p.load(ctx); errors.Is(err, ErrRestoring) && p.stored.Restoring.InPlace {
		p.stored.Version = p.stored.Restoring.Version
	} else if err != nil {
		return nil, err
	}
	for _, name := range []bus.Name{bus.Assignments, bus.Snapshots} {
		if p.streams[name] == nil {
			return nil, bus.Missing(b.Name(name))
		}
	}
	if err := p.save(ctx, p.stored); err != nil {
		return nil, err
	}
	if err := p.markLog(ctx, true); err != nil {
		return nil, err
	}
	// Its requests may have been answered since the copy was made.
	if err := p.drop(ctx, bus.Arrivals); err != nil {
		return nil, err
	}
	return p.prepare(ctx)
}

func (p *provisioner) prepare(ctx context.Context) (*Restoration, error) {
	if err := p.complete(ctx, allStreams[:len(allStreams)-1]); err != nil {
		return nil, err
	}
	if state := p.streams[bus.State].Config; !p.restoring.InPlace && state.Replicas != p.stored.Storage.Replicas {
		if err := p.resize(ctx, p.stored); err != nil { // an earlier try made that bucket
			return nil, err
		}
	}
	s := &Store{Bus: p.Bus, state: p.state, Settings: p.stored.Deployment, FirstRules: p.stored.firstRules()}
	return &Restoration{s, History{stored: p.stored}, p}, s.openStreams(ctx, bus.Classes, bus.Assignments, bus.Snapshots)
}

// markLog tells consumers whether the log is being restored.
func (p *provisioner) markLog(ctx context.Context, isRestoring bool) error {
	c := p.streams[bus.Assignments].Config
	c.Metadata = maps.Clone(c.Metadata)
	if c.Metadata == nil {
		c.Metadata = map[string]string{}
	}
	delete(c.Metadata, restoringKey)
	if isRestoring {
		c.Metadata[restoringKey] = "1"
	}
	permissions := p.Watch()
	stream, err := p.JS.UpdateStream(ctx, c)
	if err != nil {
		return fmt.Errorf("update %s: %w", c.Name, permissions.OrDenial(c.Name, err))
	}
	p.streams[bus.Assignments] = stream.CachedInfo()
	return nil
}

// checkRestored fails while a restore is writing the log.
func checkRestored(events *jetstream.StreamInfo) error {
	if events.Config.Metadata[restoringKey] != "" {
		return bus.Unreadable(ErrRestoring)
	}
	return nil
}

// WriteClass gives a class a snapshot, and a frame that goes on from there. If the commit's seq is above
// known, which is the class's last event, that frame tells consumers of a loss.
func (r *Restoration) WriteClass(
	ctx context.Context, class core.Class, snapshot *frame.Snapshot, commit core.Commit, known, fence uint64,
) error {
	if _, revision, err := r.loadSettings(ctx); errors.Is(err, ErrRestoring) && revision > r.p.revision {
		return errors.New("another restore of this namespace has begun")
	}
	earlier, err := r.Snapshots(ctx, class)
	if err != nil {
		return err
	}
	// Trimming needs a second snapshot, and a class that has had no request has no owner to take one.
	copies := 1
	if commit.Requests() == 0 {
		copies = 2
	}
	for range copies {
		if err := r.SaveSnapshot(ctx, class, snapshot, 0); err != nil {
			return err
		}
	}
	message := EventFrame(r.Bus, class, commit, codec.NewEncoder(codec.Format(r.Settings.Rules.EventFormat)).Bytes())
	if commit.Seq > known {
		message.Header.Set(LossHeader, strconv.FormatUint(known, 10))
		message.Header.Set(RestoredHeader, "1")
	}
	out := r.NewPublisher()
	defer out.Close()
	if _, err := out.Append(ctx, message, fence); err != nil || len(earlier) == 0 {
		return err
	}
	return r.ForgetSnapshots(ctx, class, earlier) // no log leads from those to the present
}

// Finish gives the partitioner a checkpoint with no arrival, and lets the workers in.
func (r *Restoration) Finish(ctx context.Context, checkpoint Checkpoint) error {
	p, out := r.p, r.NewPublisher()
	defer out.Close()
	if p.restoring.InPlace { // its checkpoint was needed until now
		if err := p.drop(ctx, bus.Classes); err != nil {
			return err
		}
		if err := p.create(ctx, bus.Classes); err != nil {
			return err
		}
	}
	checkpoint.Writer, checkpoint.FirstServer = "restore", r.Conn.ConnectedServerId()
	if err := r.SaveCheckpoint(ctx, out, &checkpoint); err != nil {
		return fmt.Errorf("store the partitioner's checkpoint: %w", err)
	}
	if err := p.markLog(ctx, false); err != nil {
		return err
	}
	p.restoring = nil
	if err := p.save(ctx, p.stored); err != nil {
		return err
	}
	// Only now may a producer be accepted. A worker creates this stream too, if it is lacking.
	return p.explainRefusal(p.create(ctx, bus.Arrivals))
}

func (p *provisioner) drop(ctx context.Context, name bus.Name) error {
	if p.streams[name] == nil {
		return nil
	}
	delete(p.streams, name)
	return DeleteStream(ctx, p.Bus, p.StreamName(name))
}
