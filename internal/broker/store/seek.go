package store

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/core"
)

// A reader knows its place as a seq in each class, and the bus reads from one stream sequence.
// This file turns either into the other.

// ClassesIn lists the classes that have had a frame, from a stream's state with its subjects.
func ClassesIn(info *jetstream.StreamInfo) (all []core.Class) {
	for subject := range info.State.Subjects {
		if class, ok := core.ClassOf(subject); ok {
			all = append(all, class)
		}
	}
	slices.Sort(all)
	return all
}

// Ends is where some classes' logs ended at one moment.
type Ends struct {
	Info  *jetstream.StreamInfo // from just before the commits were read
	Lasts map[core.Class]LastCommit
	log   *Log
}

// Ends reads the last commit of each class that is wanted.
func (l *Log) Ends(ctx context.Context, wanted func(core.Class) bool) (Ends, error) {
	info, err := l.Info(ctx, l.bus.AllEvents())
	if err == nil {
		err = checkRestored(info)
	}
	if err != nil {
		return Ends{}, err
	}
	classes := slices.DeleteFunc(ClassesIn(info), func(c core.Class) bool { return !wanted(c) })
	lasts, err := l.LastCommits(ctx, classes)
	ends := Ends{info, map[core.Class]LastCommit{}, l}
	for i, last := range lasts {
		ends.Lasts[classes[i]] = last
	}
	return ends, err
}

// AreReached reports whether a reader at some seqs has had every event.
func (e Ends) AreReached(seqs map[core.Class]uint64) bool {
	for class, last := range e.Lasts {
		if seqs[class] != last.Seq {
			return false
		}
	}
	return true
}

// Since returns the stream sequence from which on the frames were stored at t or later.
func (e Ends) Since(ctx context.Context, t time.Time) (uint64, error) {
	first, err := e.log.FirstSince(ctx, e.Info, t)
	if first == 0 {
		first = e.Info.State.LastSeq + 1
	}
	return first, err
}

// SeqsBefore returns where some classes stood just before a stream sequence.
func (e Ends) SeqsBefore(ctx context.Context, classes []core.Class, streamSeq uint64) ([]uint64, error) {
	return bus.ForEachLarge(classes, func(class core.Class) (uint64, error) {
		if last := e.Lasts[class]; last.StreamSeq < streamSeq {
			return last.Seq, nil
		}
		m, err := e.log.nextFrame(ctx, class, streamSeq)
		return e.seqBefore(class, m), err
	})
}

// seqBefore returns the seq that a frame follows, or the class's last if there is no frame.
func (e Ends) seqBefore(class core.Class, m bus.Message) uint64 {
	if m.StreamSeq == 0 {
		return e.Lasts[class].Seq
	}
	if events, _ := codec.DecodeEvents(nil, m.Data); len(events) > 0 { // a reader meets any error itself
		return events[0].Seq - 1
	}
	commit, _ := CommitOf(m)
	return commit.Seq
}

// nextFrame returns a class's first frame from a stream sequence on, which is zero if there is none.
func (l *Log) nextFrame(ctx context.Context, class core.Class, streamSeq uint64) (bus.Message, error) {
	for {
		m, err := l.Next(ctx, l.bus.EventSubject(class), streamSeq)
		if err != nil || m.StreamSeq == 0 || !IsForeign(m) {
			return m, err
		}
		streamSeq = m.StreamSeq + 1
	}
}

// Rewound returns the classes that have lost events which a reader has had, each with the last seq that still
// holds. Times says, in Unix milliseconds, by when the reader's last event of a class was stored. A frame
// from after that time must not repeat a seq. Without the time, only a log that is too short shows.
func (e Ends) Rewound(
	ctx context.Context, seqs map[core.Class]uint64, times map[core.Class]int64,
) (map[core.Class]uint64, error) {
	classes := slices.Sorted(maps.Keys(seqs))
	holding, err := bus.ForEachLarge(classes, func(class core.Class) (uint64, error) {
		since := time.UnixMilli(times[class] + 1)
		if last := e.Lasts[class]; times[class] == 0 || last.Time < since.UnixNano() {
			return last.Seq, nil
		}
		m, err := e.log.NextSince(ctx, e.log.bus.EventSubject(class), since)
		if err == nil && m.StreamSeq > 0 && IsForeign(m) {
			m, err = e.log.nextFrame(ctx, class, m.StreamSeq)
		}
		return e.seqBefore(class, m), err
	})
	rewound := map[core.Class]uint64{}
	for i, class := range classes {
		if holding[i] < seqs[class] {
			rewound[class] = holding[i]
		}
	}
	if err == nil && len(rewound) > 0 {
		err = bus.CheckLeader(e.Info) // or the loss may only seem to be one
	}
	return rewound, err
}

// Seek returns the latest stream sequence, up to a limit, from which a reader at some seqs misses no stored event.
func (e Ends) Seek(ctx context.Context, seqs map[core.Class]uint64, limit uint64) (start uint64, err error) {
	// The map's random order makes it likely that each search settles half of the other classes too.
	behind := slices.DeleteFunc(slices.Collect(maps.Keys(e.Lasts)), func(c core.Class) bool {
		return e.Lasts[c].Seq <= seqs[c]
	})
	for start = min(limit, e.Info.State.LastSeq+1); len(behind) > 0 && start > e.Info.State.FirstSeq; {
		befores, err := e.SeqsBefore(ctx, behind, start)
		if err != nil {
			return 0, err
		}
		var missing []core.Class
		for i, class := range behind {
			if befores[i] > seqs[class] {
				missing = append(missing, class)
			}
		}
		if len(missing) == 0 {
			break
		}
		start, err = e.search(ctx, missing[0], seqs[missing[0]], start)
		if err != nil {
			return 0, err
		}
		behind = missing[1:]
	}
	return start, nil
}

// search finds, by bisection, a class's first frame that goes beyond a seq. It returns limit if that is no later.
func (e Ends) search(ctx context.Context, class core.Class, seq, limit uint64) (found uint64, err error) {
	found = min(limit, e.Lasts[class].StreamSeq)
	for low, high := e.Info.State.FirstSeq, found; low < high; {
		middle := low + (high-low)/2
		m, err := e.log.nextFrame(ctx, class, middle)
		if err != nil {
			return 0, err
		}
		switch commit, _ := CommitOf(m); {
		case m.StreamSeq == 0, m.StreamSeq >= found:
			high = middle
		case commit.Seq > seq:
			found, high = m.StreamSeq, middle
		default:
			low = m.StreamSeq + 1
		}
	}
	return found, nil
}
