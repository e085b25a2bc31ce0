// Package stateserver lists a class's live items for readers, without stalling the class.
// It copies them as a snapshot does, a few between frames, and serves the copy in pages.
package stateserver

import (
	"crypto/rand"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/owner"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/core/frame"
)

const (
	// pageBytes keeps the work for one page to about a millisecond.
	pageBytes = 128 << 10
	// directItems is the most items that are listed at once, with no copy.
	directItems = 1000
	// A class holds at most maxCopies of its items for readers. One goes when its
	// readers have finished, or have been silent for copyLife. That is shorter while
	// others wait for its place.
	maxCopies                = 4
	copyLife, wantedCopyLife = 10 * time.Second, 2 * time.Second
	// maxReaders is how many may wait for the next copy. They all share it.
	maxReaders = 4096
)

// Server belongs to the goroutine that changes the class. That must use it only between
// commits, when all of the state is in the log.
type Server struct {
	state      *engine.Class
	class      core.Class
	frameBytes int

	waiting []reader // for a copy that has not begun
	making  *stateCopy
	copies  map[string]*stateCopy
	sweep   <-chan time.Time // nil unless there are copies
}

// New returns a server whose answers fit in a frame of the given size.
func New(state *engine.Class, class core.Class, frameBytes int) *Server {
	return &Server{state: state, class: class, frameBytes: frameBytes}
}

type reader struct {
	respond func(owner.Answer)
	cells   []string
}

type stateCopy struct {
	*frame.Snapshot
	deadlines engine.Deadlines
	id        string
	chunks    [][]byte
	first     []reader // they wait for their first page
	readers   int      // have yet to get their last
	used      time.Time
}

// Serve answers a query, now or in a later Step.
func (s *Server) Serve(q *owner.StateQuery, respond func(owner.Answer)) {
	r := reader{respond, slices.Compact(slices.Sorted(slices.Values(q.Cells)))}
	switch {
	case len(q.Cells) > owner.MaxCells:
		respond(owner.Answer{Error: fmt.Sprintf("a query may name %d cells", owner.MaxCells)})
	case q.Page != "":
		var id string
		var chunk, item int
		_, err := fmt.Sscan(q.Page, &id, &chunk, &item)
		if c := s.copies[id]; err == nil && c != nil && 0 <= chunk && chunk < len(c.chunks) {
			s.servePage(c, r, chunk, item)
		} else {
			respond(owner.Answer{Error: "the copy of that page is gone; start again"})
		}
	case s.serveDirectly(r):
	case len(s.waiting) == maxReaders:
		respond(owner.Answer{Error: "too many readers are waiting; try again"})
	default:
		s.waiting = append(s.waiting, r)
	}
}

// serveDirectly answers for a few items, such as one station's, and reports whether it did.
func (s *Server) serveDirectly(r reader) bool {
	packing, cells, count := s.state.Packing, r.cells, 0
	if len(cells) == 0 {
		if packing.Stats().Items > directItems {
			return false
		}
		for cell := range packing.Cells() {
			cells = append(cells, cell)
		}
	}
	page := codec.NewEncoder(codec.JSON)
	for _, cell := range cells {
		count += packing.Cell(cell).Items
		if count > directItems {
			return false
		}
		for bin := range packing.Bins(cell, 0) {
			for it := range packing.Items(cell, bin.Number) {
				placement := fit.Placement{Item: it, Bin: bin.Number}
				page.AddEvent(s.liveEvent(s.state.Seq, placement, s.state.Deadlines().Unix(packing.Deadline(cell, it.ID))))
			}
		}
	}
	if page.Size() > s.frameBytes {
		return false
	}
	r.respond(owner.Answer{State: &owner.State{Seq: s.state.Seq, Items: page.Bytes()}})
	return true
}

func (s *Server) liveEvent(seq uint64, pl fit.Placement, deadline int64) *codec.Event {
	return &codec.Event{
		Kind: codec.Live, Seq: seq, ID: pl.ID, Cell: pl.Cell, Class: s.class.Number(),
		Bin: pl.Bin, W: pl.W, F: pl.F, ExpiresMs: deadline,
	}
}

// IsBusy reports whether there is a copy to begin or to go on with. A class has
// one scan at a time, so a snapshot that is being copied goes first.
func (s *Server) IsBusy() bool {
	return s.making != nil || (len(s.waiting) > 0 && len(s.copies) < maxCopies && !s.state.Scanning())
}

// Step copies some items, or sends one reader its first page. Call it only while IsBusy.
func (s *Server) Step() {
	if s.making == nil {
		snapshot := frame.NewSnapshot(frame.Point{Seq: s.state.Seq}, pageBytes/4)
		s.making = &stateCopy{
			Snapshot: snapshot, deadlines: s.state.Deadlines(), id: rand.Text()[:10], first: s.waiting, readers: len(s.waiting),
		}
		s.waiting = nil
		s.state.StartScan(snapshot)
	}
	c := s.making
	if c.chunks == nil {
		if s.state.StepScan() {
			c.chunks = c.Chunks()
			s.keep(c)
		}
		return
	}
	s.servePage(c, c.first[0], 0, 0)
	c.first = c.first[1:]
	if len(c.first) == 0 {
		s.making = nil
	}
}

func (s *Server) keep(c *stateCopy) {
	if len(s.copies) == 0 {
		s.copies, s.sweep = map[string]*stateCopy{}, time.After(time.Second)
	}
	s.copies[c.id], c.used = c, time.Now()
}

// SweepDue says when to call Sweep.
func (s *Server) SweepDue() <-chan time.Time { return s.sweep }

// Sweep drops the copies whose readers are silent.
func (s *Server) Sweep() {
	life := copyLife
	if len(s.copies) == maxCopies && len(s.waiting) > 0 {
		life = wantedCopyLife
	}
	maps.DeleteFunc(s.copies, func(_ string, c *stateCopy) bool { return time.Since(c.used) > life })
	s.sweep = nil
	if len(s.copies) > 0 {
		s.sweep = time.After(time.Second)
	}
}

// servePage lists one chunk from the given item on, or as much of it as a page holds.
func (s *Server) servePage(c *stateCopy, r reader, chunk, item int) {
	items, err := frame.ReadChunk(c.chunks[chunk], c.Point, chunk, nil)
	if err != nil {
		r.respond(owner.Answer{Error: err.Error()})
		return
	}
	page, limit := codec.NewEncoder(codec.JSON), min(pageBytes, s.frameBytes)
	for item = max(item, 0); item < len(items) && page.Size() < limit; item++ {
		if it := &items[item]; len(r.cells) == 0 || slices.Contains(r.cells, it.Cell) {
			page.AddEvent(s.liveEvent(c.Seq, it.Placement, c.deadlines.Unix(it.Expiry.Deadline)))
		}
	}
	if item >= len(items) {
		chunk, item = chunk+1, 0
	}
	state := &owner.State{Seq: c.Seq, Items: page.Bytes()}
	c.used = time.Now()
	if chunk < len(c.chunks) {
		state.Next = fmt.Sprint(c.id, " ", chunk, " ", item)
	} else {
		c.readers--
		if c.readers <= 0 {
			delete(s.copies, c.id)
		}
	}
	r.respond(owner.Answer{State: state})
}
