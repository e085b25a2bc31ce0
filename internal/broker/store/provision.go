package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
)

// ErrUnsuitable means that the bus can never host the deployment as it is asked for.
var ErrUnsuitable = errors.New("this bus is unsuitable")

// Provision opens the deployment for a worker's first join. It creates whatever is
// lacking, and applies the storage settings that the worker names. Any number of workers
// may do so at once; the losers of a race get an error, and succeed on their next try.
func Provision(ctx context.Context, b *bus.Bus, worker config.Worker, log *slog.Logger) (*Store, error) {
	p := provisioner{Store: &Store{Bus: b}, worker: worker, log: log}
	if err := p.survey(ctx); err != nil {
		return nil, err
	}
	if err := p.checkAlone(ctx); err != nil {
		return nil, err
	}
	if err := p.loadOrCreate(ctx); err != nil {
		return nil, err
	}
	agreed, outdated, err := p.join()
	for _, d := range outdated {
		log.Warn("this worker names a rule that has been changed since; it adopts the present value",
			"rule", d.Rule, "named", d.Old, "present", d.New)
	}
	if err == nil {
		err = p.account.check(agreed, p.streams)
	}
	if err == nil {
		err = p.complete(ctx, allStreams)
	}
	if err == nil {
		err = p.widenDuplicateWindow(ctx)
	}
	if err == nil {
		p.publishLayout(ctx)
		err = p.applyChanges(ctx)
	}
	if err != nil {
		return nil, err
	}
	if need := config.Size(p.account.maxPayload) + roundRoom; p.stored.Storage.MaxBacklog < need {
		log.Warn("one large arrival could fill the classes stream, and stop all until --max-backlog is raised",
			"max_payload", config.Size(p.account.maxPayload), "max_backlog", p.stored.Storage.MaxBacklog, "safe", need)
	}
	return Open(ctx, b)
}

// Rejoin opens the deployment again for a worker that has joined before. It changes no
// setting, since a later worker may have. It creates no stream that holds data, since an
// empty one would stand in the way of a restore, unless the bus has lost them all.
func (s *Store) Rejoin(ctx context.Context, worker config.Worker, log *slog.Logger) (*Store, error) {
	p := provisioner{Store: &Store{Bus: s.Bus}, worker: worker, log: log}
	if err := p.survey(ctx); err != nil {
		return nil, err
	}
	err := cmp.Or(p.streams.checkEssential(s.Bus), p.load(ctx))
	// A power cut just after the first start leaves the streams, but takes the settings.
	isUsed := func(info *jetstream.StreamInfo) bool { return info.State.LastSeq > 0 }
	switch noSettings := errors.Is(err, bus.ErrNoDeployment); {
	case !slices.ContainsFunc(slices.Collect(maps.Values(p.streams)), isUsed),
		noSettings && !isUsed(p.streams[bus.Assignments]):
		log.Error("the bus has nothing of the deployment; starting it anew, with no live item")
		worker.Deployment = *s.latest.Load()
		return Provision(ctx, s.Bus, worker, log)
	case noSettings:
		return nil, p.lacksSettings()
	case err != nil:
		return nil, err
	}
	if _, _, err := p.join(); err != nil {
		return nil, err
	}
	if err := p.create(ctx, bus.Membership); err != nil {
		return nil, err
	}
	return Open(ctx, s.Bus)
}

// provisioner is one try at setting a deployment up.
type provisioner struct {
	*Store
	worker config.Worker
	log    *slog.Logger

	account   account
	streams   streams // those that exist
	stored    settings
	revision  uint64
	restoring *restoring // nil unless the namespace is not to be served yet
}

func (p *provisioner) join() (config.Deployment, []config.Difference, error) {
	earlier := History{stored: p.stored}.All()
	if len(earlier) > maxChanges { // some may be forgotten, so the worker's may have been among them
		earlier = append(earlier, config.Change{Rules: p.stored.Rules.WithChangeable(p.worker.Rules)})
	}
	return p.worker.JoinChanged(p.stored.Deployment, earlier)
}

func (p *provisioner) survey(ctx context.Context) (err error) {
	p.account, err = readAccount(ctx, p.Bus)
	if err == nil {
		p.streams, err = findStreams(ctx, p.Bus)
	}
	return err
}

// checkAlone refuses to set up streams on subjects that another stream stores. Within a
// JetStream domain the server would too, but across a leaf node's link nothing does.
func (p *provisioner) checkAlone(ctx context.Context) error {
	if p.streams[bus.Classes] != nil {
		return nil
	}
	err := CheckSubjectsFree(ctx, p.Bus)
	if errors.Is(err, ErrElsewhere) {
		return fmt.Errorf("%w: %w, or choose another --namespace", ErrUnsuitable, err)
	}
	return err
}

// ErrElsewhere means that a namespace's subjects lead to a stream that is not its own here.
var ErrElsewhere = errors.New("another deployment or stream answers on this namespace's subjects")

// CheckSubjectsFree returns ErrElsewhere if the namespace's subjects are stored, but not by its streams in this domain.
func CheckSubjectsFree(ctx context.Context, b *bus.Bus) error {
	stream, err := b.WhoStores(ctx)
	if err != nil || stream == "" {
		return err
	}
	// Another worker may have just created it.
	if _, err := b.Stream(ctx, bus.Classes); !errors.Is(err, bus.ErrNoDeployment) {
		return err
	}
	return fmt.Errorf("%w (%s.*, stream %q); if that is a deployment in another JetStream domain, "+
		"name the domain with --js-domain",
		ErrElsewhere, b.Namespace, stream)
}

func (p *provisioner) load(ctx context.Context) (err error) {
	p.state, err = p.Bucket(ctx, bus.State)
	if err == nil {
		p.stored, p.revision, err = p.loadSettings(ctx)
	}
	// The first release drops the quota when it changes the settings. The streams still have it.
	state, events, snapshots := p.streams[bus.State], p.streams[bus.Assignments], p.streams[bus.Snapshots]
	if p.stored.Quota == (quota{}) && state != nil && events != nil && snapshots != nil &&
		min(state.Config.MaxBytes, events.Config.MaxBytes, snapshots.Config.MaxBytes) > 0 {
		p.stored.Quota = quota{
			config.Size(events.Config.MaxBytes),
			config.Size(snapshots.Config.MaxBytes),
			config.Size(state.Config.MaxBytes),
		}
	}
	return err
}

// loadOrCreate reads the settings, and stores the worker's if there are none.
func (p *provisioner) loadOrCreate(ctx context.Context) error {
	err := p.load(ctx)
	if !errors.Is(err, bus.ErrNoDeployment) {
		return err
	}
	// Those events may have been decided under other rules.
	if events := p.streams[bus.Assignments]; events != nil && events.State.Msgs > 0 {
		return fmt.Errorf("%w: %w", ErrUnsuitable, p.lacksSettings())
	}
	return p.found(ctx)
}

func (p *provisioner) lacksSettings() error {
	return fmt.Errorf("%s holds events, but %s has no settings; remove the namespace, and restore a backup",
		p.Name(bus.Assignments), p.Name(bus.State))
}

// found fits the worker's settings to the account, and stores them.
func (p *provisioner) found(ctx context.Context) (err error) {
	first := p.worker.Deployment
	first.Storage.Replicas = cmp.Or(p.named().Replicas, p.account.usualReplicas())
	if err := p.account.check(first, p.streams); err != nil {
		return err
	}
	room := p.account.room(first.Storage.Replicas, p.streams)
	fitted, err := p.account.fit(first, min(room, cmp.Or(p.diskRoom(), room)), p.named())
	if err != nil && p.diskRoom() > 0 { // the disk may yet be enough, and the bus guards it
		p.log.Warn("these settings may need more than the disk has", "room", p.diskRoom()/mib*mib)
		fitted, err = p.account.fit(first, room, p.named())
	}
	if err != nil {
		return err
	}
	p.stored.Deployment, p.stored.Quota = fitted.Deployment, fitted.Quota
	if err := p.create(ctx, bus.State); err != nil {
		return p.explainRefusal(err)
	}
	p.state, err = p.Bucket(ctx, bus.State)
	if err != nil {
		return err
	}
	return p.save(ctx, fitted)
}

// diskRoom returns what the streams can have of the disk, with what they hold now. It is 0 if that is not known.
func (p *provisioner) diskRoom() config.Size {
	room := p.worker.DiskRoom
	if room == 0 {
		return 0
	}
	for _, info := range p.streams {
		room += config.Size(info.State.Bytes)
	}
	return room
}

// named returns the storage settings that the worker's user chose, which may not be cut to fit. The others are zero.
func (p *provisioner) named() (chosen config.Storage) {
	mine, usual := p.worker.Storage, config.DefaultDeployment().Storage
	if p.worker.Named["replicas"] || mine.Replicas != usual.Replicas {
		chosen.Replicas = mine.Replicas
	}
	if p.worker.Named["retention"] || mine.Retention != usual.Retention {
		chosen.Retention = mine.Retention
	}
	if p.worker.Named["max-backlog"] || mine.MaxBacklog != usual.MaxBacklog {
		chosen.MaxBacklog = mine.MaxBacklog
	}
	return chosen
}

func (p *provisioner) save(ctx context.Context, next settings) (err error) {
	next.Version, next.History = max(next.Version, p.stored.Version), p.stored.History
	next.Restoring = nil
	written := next
	if p.restoring != nil {
		written.Version, written.Restoring = unfinishedVersion, &restoring{next.Version, p.restoring.InPlace}
	}
	if p.revision == 0 {
		p.revision, err = p.state.Create(ctx, settingsKey, encode(written))
	} else {
		p.revision, err = p.state.Update(ctx, settingsKey, encode(written), p.revision)
	}
	if errors.Is(err, jetstream.ErrKeyExists) {
		return errors.New("the settings were stored by somebody else just now")
	}
	if err != nil {
		return fmt.Errorf("store the deployment's settings: %w", err)
	}
	p.stored = next
	return nil
}

// complete creates the streams that are lacking. A server does not tell an account of
// its own limit on storage, so a new deployment asks for less until it fits.
func (p *provisioner) complete(ctx context.Context, names []bus.Name) error {
	isUnused := func(name bus.Name) bool { return p.streams[name] == nil || p.streams[name].State.LastSeq == 0 }
	isNew := p.streams[bus.Arrivals] == nil && isUnused(bus.Assignments) && isUnused(bus.Snapshots)
	for _, name := range names {
		if p.streams[name] == nil && !isNew && p.restoring == nil {
			p.log.Error("the deployment has lost a stream; creating it anew, empty", "stream", p.StreamName(name))
		}
		err := p.create(ctx, name)
		for isNew && isOutOfRoom(err) {
			if err := p.shrink(ctx); err != nil {
				return err
			}
			err = p.create(ctx, name)
		}
		if err != nil {
			return p.explainRefusal(err)
		}
	}
	if storage := p.stored.Storage; isNew && p.stored.Quota != (quota{}) {
		p.log.Info("fitted the deployment to the bus's limits", "max_backlog", storage.MaxBacklog,
			"retention", storage.Retention, "reserved", p.stored.reserved())
	}
	return nil
}
