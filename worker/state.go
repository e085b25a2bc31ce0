package worker

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/owner"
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
	// maxStateReaders is how many may wait for the next copy. They all share it.
	maxStateReaders = 4096
)

// stateServer lists a class's live items for readers, without stalling the class.
// It copies them as a snapshot does, a few between frames, and serves the copy in pages.
type stateServer struct {
	waiting []stateReader // for a copy that has not begun
	making  *stateCopy
	scan    pacedScan
	copies  map[string]*stateCopy
	sweep   <-chan time.Time // nil unless there are copies
}

type stateReader struct {
	msg   *nats.Msg
	cells []string
}

type stateCopy struct {
	*frame.Snapshot
	id      string
	chunks  [][]byte
	first   []stateReader // they wait for their first page
	readers int           // have yet to get their last
	used    time.Time
}

func (s *stateServer) ask(p *packer, msg *nats.Msg, q *owner.StateQuery) {
	reader := stateReader{msg, slices.Compact(slices.Sorted(slices.Values(q.Cells)))}
	switch {
	case len(q.Cells) > owner.MaxCells:
		p.respond(msg, owner.Answer{Error: fmt.Sprintf("a query may name %d cells", owner.MaxCells)})
	case q.Page != "":
		var id string
		var chunk, item int
		_, err := fmt.Sscan(q.Page, &id, &chunk, &item)
		if c := s.copies[id]; err == nil && c != nil && 0 <= chunk && chunk < len(c.chunks) {
			s.servePage(p, c, reader, chunk, item)
		} else {
			p.respond(msg, owner.Answer{Error: "the copy of that page is gone; start again"})
		}
	case s.serveDirectly(p, reader):
	case len(s.waiting) == maxStateReaders:
		p.respond(msg, owner.Answer{Error: "too many readers are waiting; try again"})
	default:
		s.waiting = append(s.waiting, reader)
	}
}

// serveDirectly answers for a few items, such as one station's, and reports whether it did.
func (s *stateServer) serveDirectly(p *packer, reader stateReader) bool {
	packer, cells, count := p.state.Packer, reader.cells, 0
	if len(cells) == 0 {
		if packer.Stats().Items > directItems {
			return false
		}
		for cell := range packer.Cells() {
			cells = append(cells, cell)
		}
	}
	page := codec.NewEncoder(codec.JSON)
	for _, cell := range cells {
		count += packer.Cell(cell).Items
		if count > directItems {
			return false
		}
		for bin := range packer.Bins(cell, 0) {
			for it := range packer.Items(cell, bin.Number) {
				page.AddEvent(p.liveEvent(p.state.Seq, fit.Placement{Item: it, Bin: bin.Number}, packer.Deadline(cell, it.ID)))
			}
		}
	}
	if page.Size() > p.store.FrameBytes() {
		return false
	}
	p.respond(reader.msg, owner.Answer{State: &owner.State{Seq: p.state.Seq, Items: page.Bytes()}})
	return true
}

func (p *packer) liveEvent(seq uint64, pl fit.Placement, deadline int64) *codec.Event {
	return &codec.Event{
		Kind: codec.Live, Seq: seq, ID: pl.ID, Cell: pl.Cell, Class: p.class.Number(), Bin: pl.Bin, W: pl.W, F: pl.F, ExpiresMs: deadline,
	}
}

// busy returns a ready channel while there is a copy to begin or to go on with.
// A packer has one scan at a time, so a snapshot that is being copied goes first.
func (s *stateServer) busy(p *packer) <-chan struct{} {
	if s.making != nil || (len(s.waiting) > 0 && len(s.copies) < maxCopies && p.snapshots.scanning() == nil) {
		return always
	}
	return nil
}

// step is called between commits, when all of the state is in the log.
func (s *stateServer) step(p *packer) {
	if s.making == nil {
		snapshot := frame.NewSnapshot(frame.Point{Seq: p.state.Seq}, pageBytes/4)
		s.making, s.waiting = &stateCopy{Snapshot: snapshot, id: newToken(), first: s.waiting, readers: len(s.waiting)}, nil
		s.scan.start(p.state, snapshot)
	}
	c := s.making
	if c.chunks == nil {
		if s.scan.step(p.state) {
			c.chunks = c.Chunks()
			s.keep(c)
		}
		return
	}
	s.servePage(p, c, c.first[0], 0, 0)
	c.first = c.first[1:]
	if len(c.first) == 0 {
		s.making = nil
	}
}

func (s *stateServer) keep(c *stateCopy) {
	if len(s.copies) == 0 {
		s.copies, s.sweep = map[string]*stateCopy{}, time.After(time.Second)
	}
	s.copies[c.id], c.used = c, time.Now()
}

func (s *stateServer) dropUnused() {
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
func (s *stateServer) servePage(p *packer, c *stateCopy, reader stateReader, chunk, item int) {
	items, err := frame.ReadChunk(c.chunks[chunk], c.Point, chunk, nil)
	if err != nil {
		p.respond(reader.msg, owner.Answer{Error: err.Error()})
		return
	}
	page, limit := codec.NewEncoder(codec.JSON), min(pageBytes, p.store.FrameBytes())
	for item = max(item, 0); item < len(items) && page.Size() < limit; item++ {
		if it := &items[item]; len(reader.cells) == 0 || slices.Contains(reader.cells, it.Cell) {
			page.AddEvent(p.liveEvent(c.Seq, it.Placement, it.Expiry.Deadline))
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
	p.respond(reader.msg, owner.Answer{State: state})
}
