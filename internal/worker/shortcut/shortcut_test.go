package shortcut

import (
	"slices"
	"strings"
	"testing"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/frame"
)

const firstStored = 7

func arrival(n uint64) core.Position { return core.Position{Arrival: n} }

// offerArrival offers the one request of arrival n, as the partitioner would after arrival n-1.
func offerArrival(s *Shortcut, n uint64) bool {
	var b frame.Builder
	b.Reset(arrival(n-1), core.EffectiveRules{})
	b.Add(arrival(n), &codec.Record{Request: codec.Request{ID: strings.Repeat("x", 200), W: 1, F: 2}})
	return s.Offer(&b, firstStored)
}

func TestAShortcutGivesOnlyWhatFollowsWithoutAGap(t *testing.T) {
	s := &Shortcut{read: firstStored}
	for _, n := range []uint64{1, 2, 3, 5, 6} {
		offerArrival(s, n)
	}
	for _, step := range []struct {
		packerAt uint64
		want     []uint64
	}{{1, []uint64{2, 3}}, {3, nil}, {4, []uint64{5, 6}}, {4, nil}} {
		var got []uint64
		for _, part := range s.Take(nil, arrival(step.packerAt)) {
			got = append(got, part.Last.Arrival)
		}
		if !slices.Equal(got, step.want) {
			t.Errorf("after arrival %d it gives %v, want %v", step.packerAt, got, step.want)
		}
	}
}

func TestAShortcutRefusesUntilThePackerHasCaughtUpOrWithoutRoom(t *testing.T) {
	var s Shortcut
	s.NoteRead(firstStored - 1)
	if offerArrival(&s, 1) || s.Offer(new(frame.Builder), 0) {
		t.Error("a request may overtake an earlier partitioner's frames")
	}
	s.NoteRead(firstStored)
	next := uint64(1)
	for offerArrival(&s, next) {
		next++
		if next > maxBytes/200 {
			t.Fatal("it holds more than its limit")
		}
	}
	if taken := len(s.Take(nil, arrival(0))); uint64(taken) != next-1 || !offerArrival(&s, next) {
		t.Errorf("it gave %d of %d parts, or stayed full", taken, next-1)
	}
	s.Close()
	if offerArrival(&s, next+1) {
		t.Error("it took a request with no packer")
	}
}
