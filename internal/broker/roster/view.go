package roster

import (
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/fragpack/fragpack/internal/broker/bus"
)

const (
	planKey   = "plan"
	memberKey = "member."
	// forgetAfter bounds the records kept of workers that are gone.
	forgetAfter = time.Minute
)

// View is the roster at one moment. Its times all come from the bus, so the
// workers' own clocks play no part.
type View struct {
	Plan Plan

	members      map[string]*Member
	now          time.Time
	planRevision uint64
	planWritten  time.Time
}

// Load reads the roster once.
func Load(ctx context.Context, b *bus.Bus) (*View, error) {
	stream, prefix, err := b.BucketStream(ctx, bus.Roster)
	if err != nil {
		return nil, err
	}
	info, err := stream.Info(ctx, prefix+">")
	if err != nil {
		return nil, err
	}
	v := &View{now: info.TimeStamp}
	for subject := range info.State.Subjects {
		m, err := stream.Last(ctx, subject)
		if err != nil {
			return nil, err
		}
		v.apply(strings.TrimPrefix(subject, prefix), m)
	}
	return v, nil
}

// apply takes in one entry, and returns it if it is a member's. An entry that
// cannot be read is as good as deleted: it is rewritten within seconds.
func (v *View) apply(key string, entry bus.Message) *Member {
	written := time.Unix(0, entry.Time)
	if written.After(v.now) {
		v.now = written
	}
	if key == planKey {
		v.Plan, v.planRevision, v.planWritten = Plan{}, entry.Seq, written
		_ = json.Unmarshal(entry.Data, &v.Plan)
		return nil
	}
	node := strings.TrimPrefix(key, memberKey)
	maps.DeleteFunc(v.members, func(name string, m *Member) bool { return name == node || v.now.Sub(m.seen) > forgetAfter })
	m := &Member{seen: written}
	if json.Unmarshal(entry.Data, m) != nil || m.Node != node {
		return nil
	}
	if v.members == nil {
		v.members = map[string]*Member{}
	}
	v.members[node] = m
	return m
}

func (v *View) alive(m *Member) bool { return m != nil && v.now.Sub(m.seen) < Lease }

// Members returns the workers whose lease holds, by name.
func (v *View) Members() (live []*Member) {
	for _, node := range slices.Sorted(maps.Keys(v.members)) {
		if m := v.members[node]; v.alive(m) {
			live = append(live, m)
		}
	}
	return live
}

// Planned returns the live worker that the plan gives a duty to, or nil.
func (v *View) Planned(d Duty) *Member {
	if m := v.members[v.Plan.Owners[d]]; v.alive(m) {
		return m
	}
	return nil
}

// Doing returns a live worker, other than the one named, that is active on a duty, or nil.
func (v *View) Doing(d Duty, except string) *Member {
	for _, m := range v.members {
		if m.Node != except && v.alive(m) && m.Work[d].State == Active {
			return m
		}
	}
	return nil
}

// Unserved returns the duties that no live worker would take.
func (v *View) Unserved() (duties []Duty) {
	for d, owner := range v.Plan.Owners {
		if owner == "" && !slices.ContainsFunc(v.Members(), func(m *Member) bool { return m.accepts(d) }) {
			duties = append(duties, d)
		}
	}
	slices.Sort(duties)
	return duties
}

// Load returns a duty's latest known load, even if its owner has just died.
func (v *View) Load(d Duty) (load float64) {
	var newest time.Time
	for _, m := range v.members {
		if work, ok := m.Work[d]; ok && m.seen.After(newest) {
			load, newest = work.Load, m.seen
		}
	}
	return load
}
