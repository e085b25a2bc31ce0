// Package rules changes the rules of a running namespace.
//
// A change is first written to the settings, by compare-and-set. That makes it, and shuts out older
// workers. It is then written as a tick among the arrivals, which gives it its place among the requests.
// If its author dies between the two, the partitioner's worker writes the tick.
package rules

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/cenkalti/backoff/v4"
	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/membership"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core/frame"
)

// maxTries is how often a change is tried that meets another, or whose tick gets no ack.
const maxTries = 10

// ErrOldWorkers means that some members cannot follow a change.
var ErrOldWorkers = errors.New("some workers are of a release that cannot follow a change of the rules")

// Set applies edit to the present rules, which it may do more than once, and makes the result the rules.
func Set(ctx context.Context, b *bus.Bus, edit func(*config.Rules) error) (before, after config.Rules, err error) {
	s, err := store.OpenSettings(ctx, b)
	if err != nil {
		return before, after, err
	}
	var change frame.Rules
	err = retry(ctx, bus.IsRefused, func() error {
		history, err := s.History(ctx)
		if err == nil {
			before = history.Rules()
			change, err = makeChange(ctx, s, history, edit)
		}
		return err
	})
	if bus.IsRefused(err) {
		err = fmt.Errorf("others are changing the settings too; try again (%w)", err)
	}
	if err != nil {
		return before, before, err
	}
	// Even with nothing new, an earlier change may lack its tick.
	if change.Time.IsZero() {
		return before, before, nil
	}
	out := b.NewPublisher()
	defer out.Close()
	err = retry(ctx, func(err error) bool { return !errors.Is(err, nats.ErrPermissionViolation) }, func() error {
		_, err := store.WriteTick(ctx, b, out, frame.Tick{Kind: frame.NewRules, Rules: change})
		return err
	})
	if err != nil {
		err = fmt.Errorf("the change is stored, but is in force only once a worker has announced it: %w", err)
	}
	return before, change.Rules, err
}

func retry(ctx context.Context, isPassing func(error) bool, try func() error) error {
	return backoff.Retry(func() error {
		err := try()
		if err != nil && !isPassing(err) {
			return backoff.Permanent(err)
		}
		return err
	}, backoff.WithMaxRetries(bus.Backoff(ctx), maxTries))
}

// makeChange returns the latest change, which is an earlier one if edit changes nothing.
func makeChange(
	ctx context.Context, s *store.Store, history store.History, edit func(*config.Rules) error,
) (change frame.Rules, err error) {
	next := history.Rules()
	if err := edit(&next); err != nil || next == history.Rules() {
		return history.Latest(), err
	}
	if err := history.Rules().CheckChange(next); err != nil {
		return change, err
	}
	view, err := membership.Load(ctx, s.Bus)
	if err != nil {
		return change, err
	}
	var old []string
	for _, m := range view.Members() {
		if m.Format < history.FormatAfter(next) {
			old = append(old, m.Node)
		}
	}
	if old != nil {
		return change, fmt.Errorf("%w: %s; upgrade or stop them first", ErrOldWorkers, strings.Join(old, ", "))
	}
	change, permissions := history.Latest().Next(view.Now(), next), s.Watch()
	err = permissions.OrDenial("settings", s.SaveChange(ctx, history, change))
	if errors.Is(err, context.DeadlineExceeded) || errors.Is(err, nats.ErrTimeout) {
		err = fmt.Errorf("%w; the change may have been made all the same, so look at the rules", err)
	}
	return change, err
}
