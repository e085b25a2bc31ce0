package status

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/inspect/lag"
)

const (
	// Listing NATS's own consumers makes every server of a cluster answer.
	jetStreamInterval = 5 * time.Second
	// The server logs each refusal, and the roles of earlier releases may not list consumers.
	deniedInterval = 5 * time.Minute
	lagTimeout     = 2 * time.Second
)

// consumers is what a source remembers between two reports.
type consumers struct {
	denial     error
	checkAgain time.Time
	jetStream  []lag.Consumer
	listAgain  time.Time
}

// addConsumers fails softly, since the rest of a report matters more.
func (s *Source) addConsumers(ctx context.Context, r *Report, p *store.Progress, keep config.Retention) {
	ctx, cancel := context.WithTimeout(ctx, lagTimeout)
	defer cancel()
	known, b := &s.consumers, s.store.Bus
	if time.Now().After(known.checkAgain) {
		known.denial, known.checkAgain = nil, time.Now().Add(deniedInterval)
		for _, api := range []string{
			"STREAM.MSG.GET." + b.StreamName(bus.Cursors), "CONSUMER.LIST." + b.Name(bus.Assignments),
		} {
			if err := b.CheckAPI(ctx, api); errors.Is(err, nats.ErrPermissionViolation) {
				known.denial = err
				break
			}
		}
	}
	log := lag.Log{Bus: b, Log: s.store.Assignments, Info: p.Events, Lasts: p.Commits, Retention: keep}
	var cursors []lag.Consumer
	err := known.denial
	if err == nil {
		cursors, err = log.OfCursors(ctx)
	}
	if err == nil && time.Now().After(known.listAgain) {
		known.listAgain = time.Now().Add(jetStreamInterval)
		known.jetStream, err = log.OfJetStream(ctx)
	}
	isUnread := func(c lag.Consumer) bool { return c.Name == "" }
	r.Consumers = slices.DeleteFunc(slices.Concat(cursors, known.jetStream), isUnread)
	if err != nil {
		r.ConsumersError = err.Error()
	}
}
