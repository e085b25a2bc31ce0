package frame_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/frame"
)

func sampleFrame() (data []byte, lines []string) {
	var b frame.Builder
	b.Reset(core.Position{Stamp: 1, Arrival: 2, Index: 3}, core.EffectiveRules{})
	for i, r := range []codec.Record{
		{Request: codec.Request{ID: "a", Cell: "north", W: 1, F: 2, Ref: 7}},
		{Request: codec.Request{ID: "a", Cell: "north", Op: codec.Release}},
		{Reason: codec.Malformed, Detail: "why"},
	} {
		// Sequences can fall, after a power cut.
		at := core.Position{Stamp: int64(5 + i/2), Arrival: uint64(9 - i/2), Index: uint32(300 * i)}
		b.Add(at, &r)
		lines = append(lines, describe(at, &r))
	}
	return b.Bytes(), lines
}

func describe(at core.Position, r *codec.Record) string {
	if r.Op == codec.Assign && r.Reason == "" {
		return fmt.Sprintf("%#v %+v", at, r.Request)
	}
	return fmt.Sprintf("%#v %v %q %q %d %s", at, r.Op, r.ID, r.Cell, r.Ref, r.Reason)
}

func TestAClassFrameComesBackWhole(t *testing.T) {
	data, want := sampleFrame()
	var got []string
	requests, err := new(frame.NewDecoder(data)).Next(make([]frame.Request, 9))
	for _, r := range requests {
		got = append(got, describe(r.At, &r.Record))
	}
	span, spanErr := frame.SpanOf(data)
	if err != nil || spanErr != nil || !slices.Equal(got, want) || span.Prev.Index != 3 || span.Last.Index != 600 {
		t.Errorf("got %q, %+v, %v, %v; want %q", got, span, err, spanErr, want)
	}
	if data[1] != 1 {
		t.Errorf("a frame that the first release could read is of version %d", data[1])
	}
	data[1] = core.Format + 1
	if _, err := frame.SpanOf(data); !errors.Is(err, core.ErrVersion) {
		t.Errorf("a later version gives %v", err)
	}
}

func TestThePartsOfAFrameAreTheFrame(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	read := func(lines []string, d frame.Decoder) []string {
		requests, err := d.Next(make([]frame.Request, 99))
		if err != nil {
			t.Fatal(err)
		}
		for _, r := range requests {
			lines = append(lines, fmt.Sprint(d.Effective, r.Tick, describe(r.At, &r.Record)))
		}
		return lines
	}
	var b frame.Builder
	var at core.Position
	for range 500 {
		b.Reset(at, []core.EffectiveRules{{}, {Policy: "next-fit", MoveGain: 0.5}}[random.IntN(2)])
		var parts []frame.Part
		for range 1 + random.IntN(5) {
			prev := at
			for range random.IntN(4) {
				at.Index++
				if random.IntN(2) == 0 {
					at = core.Position{Stamp: at.Stamp + random.Int64N(2), Arrival: at.Arrival + 1}
				}
				if cell := random.IntN(4); cell == 0 {
					b.AddTick(at)
				} else {
					b.Add(at, &codec.Record{Request: codec.Request{ID: fmt.Sprint(at.Index), Cell: "ab"[:cell-1], W: 1, F: 2}})
				}
			}
			part := b.Cut()
			if want := (frame.Span{Prev: prev, Last: at}); prev != at && part.Span != want {
				t.Fatalf("a part spans %+v, want %+v", part.Span, want)
			}
			parts = append(parts, part)
		}
		want := read(nil, frame.NewDecoder(b.Bytes()))
		b.Reset(at, core.EffectiveRules{}) // a part must outlive its frame's buffer
		b.Add(at, &codec.Record{Reason: codec.Malformed, Detail: "this overwrites the frame"})
		var got []string
		for _, part := range parts {
			got = read(got, part.Decoder)
		}
		if !slices.Equal(got, want) {
			t.Fatalf("the parts hold %q, and the frame %q", got, want)
		}
	}
}

func FuzzDecoder(f *testing.F) {
	data, _ := sampleFrame()
	f.Add(data)
	f.Add(data[:len(data)-2])
	f.Fuzz(func(t *testing.T, data []byte) {
		if _, err := frame.SpanOf(data); err != nil {
			return
		}
		if _, err := new(frame.NewDecoder(data)).Next(make([]frame.Request, 99)); err != nil &&
			!errors.Is(err, core.ErrDamaged) {
			t.Fatal(err)
		}
	})
}

func TestAnyDamageToAChunkShows(t *testing.T) {
	at := frame.Point{Seq: 4, StreamSeq: 2}
	s := frame.NewSnapshot(at, 1000)
	s.Add(fit.Saved{Cell: "north", ID: []byte("a"), W: 1, F: 2, Bin: 300, Active: true})
	chunk := s.Chunks()[0]
	read := func(data []byte, at frame.Point, index int) error {
		items, err := frame.ReadChunk(data, at, index, nil)
		if want := (frame.Item{Placement: fit.Placement{Item: fit.Item{Cell: "north", ID: "a", W: 1, F: 2}, Bin: 300},
			Active: true}); err == nil && !slices.Equal(items, []frame.Item{want}) {
			t.Errorf("read %+v", items)
		}
		return err
	}
	if err := read(chunk, at, 0); err != nil {
		t.Fatal(err)
	}
	errs := []error{read(chunk, at, 1), read(chunk, frame.Point{Seq: 5, StreamSeq: 2}, 0)}
	for i := range chunk {
		flipped := bytes.Clone(chunk)
		flipped[i] ^= 0x10
		errs = append(errs, read(flipped, at, 0), read(chunk[:i], at, 0))
	}
	for i, err := range errs {
		if !errors.Is(err, core.ErrDamaged) {
			t.Errorf("case %d gives %v", i, err)
		}
	}
}
