// Package audit checks a deployment's stored events. It shares no packing code
// with the workers: it has its own bins, its own arithmetic and its own class bounds.
package audit

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
)

type auditor struct {
	store   *store.Store
	report  Report
	ledgers map[core.Class]*ledger
	events  []codec.Event
	until   uint64               // the stream sequence at which to stop
	fronts  map[uint64]*snapshot // by the stream sequence of a class's oldest frame
}

// Run audits the events that are stored now, while the deployment may go on.
// Progress, if not nil, hears a line about it for each frame.
func Run(ctx context.Context, s *store.Store, progress func(string)) (Report, error) {
	info, err := s.Assignments.Info(ctx, s.AllEvents())
	if err != nil {
		return Report{}, err
	}
	first, unread := info.State.FirstSeq, info.State.Subjects // the frames of each subject
	a := &auditor{
		store: s, report: Report{Details: []string{}}, ledgers: map[core.Class]*ledger{}, until: info.State.LastSeq,
	}
	if first > 1 || info.State.NumDeleted > 0 {
		if err := a.loadFronts(ctx, slices.Collect(maps.Keys(unread))); err != nil {
			return Report{}, err
		}
	}
	// A trimmed class is read on to its snapshot, which may be newer than the audit.
	for read := uint64(0); read < a.until; {
		from, to := max(first, read+1), a.until
		err := s.Assignments.Scan(ctx, s.AllEvents(), from, to, func(m bus.Message) error {
			if progress != nil {
				progress(fmt.Sprintf("auditing: %d%%", 100*(m.StreamSeq-first)/(a.until-first+1)))
			}
			unread[m.Subject]--
			return a.checkFrame(ctx, m)
		})
		if err == nil && read == 0 {
			err = a.followOvertaken(ctx, unread)
		}
		if err == nil {
			err = a.followTrimmed(ctx)
		}
		read = to
		if err != nil {
			return a.report, err
		}
	}
	for _, class := range slices.Sorted(maps.Keys(a.ledgers)) {
		l := a.ledgers[class]
		if l.snapshot != nil {
			l.violate(fmt.Sprintf("the log ends here, but a snapshot is at event %d", l.snapshot.seq))
		}
		if l.seq > 0 && l.seq == l.skipped { // a restore has only moved its seq
			continue
		}
		if class != core.Invalid {
			a.report.Classes++
		}
		a.report.LiveItems += len(l.live)
		a.report.Bins += l.used
		if l.skipped > 0 {
			a.report.Losses = append(a.report.Losses, class.String())
		}
	}
	err = a.checkEnds(ctx)
	return a.report, err
}

// checkEnds finds the classes whose log has lost its end, or all of it, which reading the log cannot show.
func (a *auditor) checkEnds(ctx context.Context) error {
	checkpoint, err := a.store.Checkpoint(ctx)
	if err != nil {
		return err
	}
	classes := slices.Sorted(maps.Keys(checkpoint.Classes))
	lists, err := a.listSnapshots(ctx, classes) // first, since the log only grows
	if err != nil {
		return err
	}
	classes = slices.DeleteFunc(classes, func(class core.Class) bool {
		return len(lists[class]) == 0 || (a.ledgers[class] != nil && a.ledgers[class].seq >= lists[class][0].Seq)
	})
	lasts, err := a.store.Assignments.LastCommits(ctx, classes)
	if err != nil {
		return err
	}
	for i, class := range classes {
		if newest := lists[class][0].Seq; lasts[i].Seq < newest {
			a.report.violate(class, lasts[i].Seq, fmt.Sprintf("the log has lost its end: a snapshot is at event %d", newest))
		}
	}
	return nil
}

func (a *auditor) listSnapshots(ctx context.Context, classes []core.Class) (map[core.Class][]store.Snapshot, error) {
	lists, err := bus.ForEach(classes, func(c core.Class) ([]store.Snapshot, error) { return a.store.Snapshots(ctx, c) })
	byClass := map[core.Class][]store.Snapshot{}
	for i, class := range classes {
		byClass[class] = lists[i]
	}
	return byClass, err
}

// followOvertaken reads on to the oldest frame of any class that lost frames to trimming before they were read.
// An idle class may have none left but an empty one that is newer than the audit.
func (a *auditor) followOvertaken(ctx context.Context, unread map[string]uint64) error {
	subjects := slices.DeleteFunc(slices.Collect(maps.Keys(unread)), func(s string) bool { return unread[s] == 0 })
	oldest, err := bus.ForEachLarge(subjects, func(subject string) (uint64, error) {
		m, err := a.store.Assignments.Next(ctx, subject, 1)
		return m.StreamSeq, err
	})
	a.until = slices.Max(append(oldest, a.until))
	return err
}

// followTrimmed reads on for any class whose frames up to its snapshot were
// trimmed before they could be read.
func (a *auditor) followTrimmed(ctx context.Context) error {
	classes := slices.DeleteFunc(slices.Collect(maps.Keys(a.ledgers)), func(c core.Class) bool {
		return a.ledgers[c].snapshot == nil
	})
	lasts, err := a.store.Assignments.LastCommits(ctx, classes)
	for _, last := range lasts {
		a.until = max(a.until, last.StreamSeq)
	}
	return err
}

func (a *auditor) checkFrame(ctx context.Context, m bus.Message) (err error) {
	class, ok := core.ClassOf(m.Subject)
	a.events, err = codec.DecodeEvents(a.events[:0], m.Data)
	// Workers pass over a foreign message. One that looks like events is checked all the
	// same, since a consumer of another make may have believed it.
	if store.IsForeign(m) &&
		(err != nil || !slices.ContainsFunc(a.events, func(e codec.Event) bool { return e.Seq > 0 })) {
		a.report.Foreign++
		return nil
	}
	if !ok {
		a.report.violate(core.Invalid, 0, fmt.Sprintf("subject %q names no class", m.Subject))
		return nil
	}
	l := a.ledgers[class]
	if l == nil {
		l = newLedger(class, a.store.FirstRules, &a.report)
		a.ledgers[class] = l
	}
	if err != nil {
		l.violate(fmt.Sprintf("the next frame cannot be read: %v", err))
		return nil
	}
	commit, _ := store.CommitOf(m) // a frame without one is still checked, as of its own storage time
	l.startFrame(core.Position{Stamp: cmp.Or(commit.Position.Stamp, m.Time)}.Millis(), commit.Effective)
	l.skipped = max(l.skipped, commit.Skipped)
	before := cmp.Or(commit.Seq, l.seq)
	if len(a.events) > 0 {
		before = a.events[0].Seq - 1
	}
	if known := m.Header.Get(store.LossHeader); known != "" {
		covering, err := a.loadSnapshot(ctx, class, before)
		if m.Header.Get(store.RestoredHeader) == "" {
			l.violate(fmt.Sprintf("a loss was accepted: the class went on from its items as of event %s, at event %d, "+
				"and any later decision may be repeated or contradicted", known, before+1))
		} else if covering == nil && commit.Items > 0 && err == nil {
			l.violate("the class was restored, and no sound snapshot has its items")
		}
		a.restart(l, before, covering)
		return err
	}
	if before > l.seq {
		if err := a.skipTrimmed(ctx, l, m, before); err != nil {
			return err
		}
	}
	for i := range a.events {
		l.check(&a.events[i])
	}
	l.endFrame()
	a.report.Events += uint64(len(a.events))
	return nil
}
