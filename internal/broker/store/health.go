package store

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/fragpack/fragpack/internal/broker/bus"
)

// Health is what an operator may have done to a deployment's streams.
type Health struct {
	// Missing is [bus.ErrMissing] for a stream without which the workers cannot go on.
	Missing error
	// Hazards describes what lets the server drop messages or store one twice, or consumers lose their place.
	Hazards []string
	// Events is the state of the log, unless that is missing.
	Events *jetstream.StreamInfo
}

// Health looks at every stream's configuration.
func (s *Store) Health(ctx context.Context) (Health, error) {
	found, err := findStreams(ctx, s.Bus)
	if err != nil {
		return Health{}, err
	}
	h := Health{
		Missing: found.checkEssential(s.Bus), Hazards: []string{},
		Events: found[bus.Assignments],
	}
	if found[bus.Cursors] == nil {
		h.Hazards = append(h.Hazards, s.StreamName(bus.Cursors)+
			" does not exist, so there can be no durable consumer; restore it, or start a worker to create it empty")
	}
	if arrivals := found[bus.Arrivals]; arrivals != nil && arrivals.Config.Duplicates < DuplicateWindow {
		h.Hazards = append(h.Hazards, shortWindow(arrivals.Config)+"; restart a worker, which makes it 1m")
	}
	for _, name := range allStreams {
		if found[name] == nil || name == bus.Membership { // whose entries are meant to age out
			continue
		}
		if limits := droppingLimits(found[name].Config, name.IsBucket()); len(limits) > 0 {
			h.Hazards = append(h.Hazards, fmt.Sprintf(
				"%s has %s, so the server may drop messages that are still needed; undo that with `nats stream edit`",
				s.StreamName(name), strings.Join(limits, " and ")))
		}
	}
	return h, nil
}

// DiskFault says why the bus can no longer write to its disk, or nothing if it can.
func (s *Store) DiskFault(ctx context.Context) string {
	faults, _ := bus.ForEach([]*bus.Stream{s.Arrivals, s.Classes, s.Assignments.Stream, s.snapshots},
		func(stream *bus.Stream) (string, error) { return stream.WriteFault(ctx), nil })
	if fault := cmp.Or(faults...); fault != "" {
		return fmt.Sprintf("the bus cannot write to its disk (%s); make room there, and restart the server", fault)
	}
	return ""
}

func droppingLimits(c jetstream.StreamConfig, isBucket bool) (limits []string) {
	note := func(drops bool, what string) {
		if drops {
			limits = append(limits, what)
		}
	}
	note(c.MaxAge > 0, "max_age "+c.MaxAge.String())
	note(c.Discard == jetstream.DiscardOld && (c.MaxBytes > 0 || c.MaxMsgs > 0), "a limit with discard old")
	note(c.MaxMsgsPerSubject > 0 && !c.DiscardNewPerSubject && !isBucket,
		fmt.Sprint("max_msgs_per_subject ", c.MaxMsgsPerSubject))
	note(c.Retention != jetstream.LimitsPolicy, "retention "+c.Retention.String())
	note(c.Storage == jetstream.MemoryStorage, "memory storage")
	return limits
}
