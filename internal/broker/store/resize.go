package store

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/fragpack/fragpack/config"
)

// applyChanges gives the deployment the storage settings that the worker names, and more room if the account has grown.
func (p *provisioner) applyChanges(ctx context.Context) error {
	before := p.stored
	agreed, _, err := p.join()
	if err != nil {
		return err
	}
	next, err := p.refit(agreed)
	hasGrown := err == nil && before.Quota != (quota{}) &&
		(next.Quota == (quota{}) || next.reserved() > before.reserved()/4*5)
	if agreed.Storage == before.Storage && !hasGrown {
		return nil
	}
	if err != nil || (next.Deployment == before.Deployment && next.Quota == before.Quota) {
		return err
	}
	if err := p.resize(ctx, next); err != nil {
		if agreed.Storage == before.Storage {
			return nil // the server has less room than the account; that is no reason not to join
		}
		return p.explainRefusal(err)
	}
	if err := p.save(ctx, next); err != nil {
		return err
	}
	p.log.Info("changed the deployment's storage settings",
		"from", fmt.Sprintf("%+v", before.Storage), "to", fmt.Sprintf("%+v", next.Storage), "reserved", next.reserved())
	return nil
}

// refit fits an existing deployment, whose sizes stay as they are given.
func (p *provisioner) refit(d config.Deployment) (settings, error) {
	room := p.account.room(d.Storage.Replicas, p.streams)
	if room == unlimited && p.stored.Quota == (quota{}) {
		return newSettings(d), nil
	}
	if room == unlimited { // any limit is the server's, and all that is known to fit is what is reserved
		room = max(p.stored.reserved()/3*4, leastRoom(d.Rules, d.Storage), p.diskRoom())
	}
	next, err := p.account.fit(d, room, d.Storage)
	// Keeping fewer events must work while the log is full, and a lower limit on it would not.
	if before := p.stored; next.Quota != (quota{}) && next.Quota.Events < before.Quota.Events &&
		d.Storage.MaxBacklog == before.Storage.MaxBacklog && next.Storage.Retention.Size <= before.Storage.Retention.Size {
		next.Quota = before.Quota
	}
	return next, err
}

// shrink gives a new deployment less room than it has just been refused.
func (p *provisioner) shrink(ctx context.Context) error {
	smaller, err := p.account.fit(p.stored.Deployment, p.stored.reserved(), p.named())
	if err == nil {
		err = p.save(ctx, smaller)
	}
	if err == nil {
		err = p.resize(ctx, smaller)
	}
	if isOutOfRoom(err) {
		return nil // the next try asks for less again
	}
	return err
}

// resize applies storage settings to the streams that exist.
func (p *provisioner) resize(ctx context.Context, next settings) error {
	var changes []jetstream.StreamConfig
	for _, name := range allStreams {
		info, limit := p.streams[name], next.maxBytes(name)
		if info == nil {
			continue
		}
		c := info.Config
		c.Replicas = next.Storage.Replicas
		if limit > 0 || p.stored.maxBytes(name) > 0 { // any other limit is an operator's
			c.MaxBytes = cmp.Or(limit, -1)
		}
		lowered := limit > 0 && (limit < info.Config.MaxBytes || info.Config.MaxBytes <= 0)
		// The server would drop the oldest messages to meet a lower limit.
		if lowered && int64(info.State.Bytes) > limit/2 {
			return fmt.Errorf("%w: %s holds %s, too near its new limit of %s; let it drain first, "+
				"or raise --max-backlog or --retention",
				ErrUnsuitable, c.Name, config.Size(info.State.Bytes), config.Size(limit))
		}
		if limit < info.Config.MaxBytes { // it goes first, to make room for the others
			changes = slices.Insert(changes, 0, c)
		} else {
			changes = append(changes, c)
		}
	}
	for _, c := range changes {
		if _, err := p.JS.UpdateStream(ctx, c); err != nil {
			return fmt.Errorf("resize stream %s: %w", c.Name, err)
		}
	}
	return nil
}
