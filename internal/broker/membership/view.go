package membership

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/core"
)

const (
	planKey   = "plan"
	memberKey = "member."
	// forgetAfter bounds the records kept of workers that are silent. It is the longest that a
	// server with its default pings keeps a dead connection.
	forgetAfter = 6 * time.Minute
)

// View is the membership bucket at one moment. Its times all come from the bus, so the
// workers' own clocks play no part.
type View struct {
	Plan Plan

	records      map[string]*Record
	now          time.Time
	planRevision uint64
	planWritten  time.Time
}

// Load reads the membership bucket once.
func Load(ctx context.Context, b *bus.Bus) (*View, error) {
	stream, prefix, err := b.BucketStream(ctx, bus.Membership)
	if err != nil {
		return nil, err
	}
	info, err := stream.Info(ctx, prefix+">")
	if err != nil {
		return nil, err
	}
	v := &View{now: info.TimeStamp}
	entries, err := bus.ForEach(slices.Collect(maps.Keys(info.State.Subjects)), func(subject string) (bus.Message, error) {
		return stream.Last(ctx, subject)
	})
	if err != nil {
		return nil, err
	}
	for _, m := range entries {
		if err := checkVersion(m); err != nil {
			return nil, err
		}
		v.apply(strings.TrimPrefix(m.Subject, prefix), m)
	}
	return v, nil
}

// checkVersion refuses an entry in a later format, whose writer counts on rules that this release does not know.
func checkVersion(entry bus.Message) error {
	var prefix struct {
		Version int `json:"version"`
	}
	if json.Unmarshal(entry.Data, &prefix) == nil && prefix.Version > core.Format {
		return fmt.Errorf("read %s, which has version %d: %w", entry.Subject, prefix.Version, core.ErrVersion)
	}
	return nil
}

// apply takes in one entry, and returns the record that it holds, if any. An entry
// that cannot be read counts as deleted, since its writer renews it within seconds.
func (v *View) apply(key string, entry bus.Message) *Record {
	written := time.Unix(0, entry.Time)
	if written.After(v.now) {
		v.now = written
	}
	if key == planKey {
		v.Plan, v.planRevision, v.planWritten = Plan{}, entry.StreamSeq, written
		_ = json.Unmarshal(entry.Data, &v.Plan)
		return nil
	}
	node := strings.TrimPrefix(key, memberKey)
	maps.DeleteFunc(v.records, func(name string, m *Record) bool {
		return name == node || v.now.Sub(m.seen) > forgetAfter
	})
	m := &Record{seen: written, revision: entry.StreamSeq}
	if json.Unmarshal(entry.Data, m) != nil || m.Node != node {
		return nil
	}
	if v.records == nil {
		v.records = map[string]*Record{}
	}
	v.records[node] = m
	return m
}

func (v *View) alive(m *Record) bool { return m != nil && v.now.Sub(m.seen) < Lease }

// Now returns the bus's time, as of the latest entry.
func (v *View) Now() time.Time { return v.now }

// Members returns the workers whose lease holds, by name.
func (v *View) Members() (live []*Record) {
	for _, node := range slices.Sorted(maps.Keys(v.records)) {
		if m := v.records[node]; v.alive(m) {
			live = append(live, m)
		}
	}
	return live
}

// TakesCalls reports whether some member offers to take calls.
func (v *View) TakesCalls() bool {
	for _, m := range v.records {
		if m.Ask == AskOffered && v.alive(m) {
			return true
		}
	}
	return false
}

// RefusesCalls reports whether some member has too many.
func (v *View) RefusesCalls() bool {
	return slices.ContainsFunc(v.Members(), func(m *Record) bool { return m.Refusing })
}

// Packers returns the worker that is active on each class. It leaves out one that has missed two heartbeats.
func (v *View) Packers() map[core.Class]*Record {
	packers := make(map[core.Class]*Record, len(v.Plan.Owners))
	for _, m := range v.records {
		for d, work := range m.Work {
			class, isClass := core.ClassOf(string(d))
			if isClass && work.State == Active && v.now.Sub(m.seen) < Lease/2 &&
				(packers[class] == nil || v.Plan.Owners[d] == m.Node) {
				packers[class] = m
			}
		}
	}
	return packers
}

// Silent returns the workers that offer to take calls, and have missed two heartbeats. While
// their connections last, the server still gives them their share.
func (v *View) Silent() []*Record { return v.silentFor(Lease / 2) }

// Lapsed returns those of the silent workers that have lost their lease.
func (v *View) Lapsed() []*Record { return v.silentFor(Lease) }

func (v *View) silentFor(least time.Duration) (silent []*Record) {
	for _, m := range v.records {
		if m.Ask == AskOffered && !m.Leaving && v.now.Sub(m.seen) >= least {
			silent = append(silent, m)
		}
	}
	slices.SortFunc(silent, func(a, b *Record) int { return strings.Compare(a.Node, b.Node) })
	return silent
}

// Planned returns the live worker that the plan gives a duty to, or nil.
func (v *View) Planned(d Duty) *Record {
	if m := v.records[v.Plan.Owners[d]]; v.alive(m) {
		return m
	}
	return nil
}

// ActiveOn returns a live worker, other than the one named, that is active on a duty, or nil.
func (v *View) ActiveOn(d Duty, except string) *Record {
	for _, m := range v.records {
		if m.Node != except && v.alive(m) && m.Work[d].State == Active {
			return m
		}
	}
	return nil
}

// Unserved returns the duties that no live worker would take.
func (v *View) Unserved() (duties []Duty) {
	for d, owner := range v.Plan.Owners {
		if owner == "" && !slices.ContainsFunc(v.Members(), func(m *Record) bool { return m.accepts(d) }) {
			duties = append(duties, d)
		}
	}
	slices.Sort(duties)
	return duties
}

// Loads returns each duty's latest known load, even if its owner has just died.
func (v *View) Loads() map[Duty]float64 {
	loads := make(map[Duty]float64, len(v.Plan.Owners))
	for _, m := range slices.SortedFunc(maps.Values(v.records), func(a, b *Record) int { return a.seen.Compare(b.seen) }) {
		for d, work := range m.Work {
			loads[d] = work.Load
		}
	}
	return loads
}
