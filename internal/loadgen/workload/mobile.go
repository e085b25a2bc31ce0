package workload

import (
	"github.com/fragpack/fragpack/codec"
)

// This file has the radio users of a mobile deployment. Each request about one has the next item_seq.

// report gives a mobile user's request its cell and item_seq. All but a release become reports.
func (p *population) report(r codec.Request, number uint32) codec.Request {
	if !p.Mobile {
		return r
	}
	s := p.signals[number]
	s.requests++
	p.signals[number] = s
	if r.Op != codec.Release {
		r.Op = codec.Report
	}
	r.Cell, r.ItemSeq = p.cells[s.cell], uint64(s.requests)
	return r
}

// handOver returns a user's first report in another cell, where its signal is drawn anew.
func (p *population) handOver(tag uint64) codec.Request {
	number := uint32(tag >> 32)
	s := p.signals[number]
	s.nextCell = (s.cell + 1 + p.drift.Int32N(int32(len(p.cells)-1))) % int32(len(p.cells))
	s.nextDBm, s.isMoving = float32(max(signalDBm(p.drift), p.NoiseDBm+float64(s.minSNRDB)+1)), true
	p.signals[number] = s
	r := p.report(p.user(number), number)
	r.Cell, r.SignalDBm, r.MinSNRDB = p.cells[s.nextCell], codec.Some(float64(s.nextDBm)), codec.Some(float64(s.minSNRDB))
	return r
}

func (p *population) isMoving(tag uint64) bool { return p.signals[uint32(tag>>32)].isMoving }

// endHandover ends a handover. A user who was given a bin leaves its old cell or, if it has gone meanwhile, the
// new one.
func (p *population) endHandover(tag uint64, answer codec.Event) (release codec.Request, needed bool) {
	number := uint32(tag >> 32)
	s, stays := p.signals[number]
	release = codec.Request{Op: codec.Release, ID: answer.ID, Cell: answer.Cell, ItemSeq: answer.ItemSeq}
	needed, s.isMoving = answer.Kind != codec.Rejected, false
	if stays && needed {
		release.Cell = p.cells[s.cell]
		s.cell, s.firstDBm, s.offsetDB = s.nextCell, s.nextDBm, 0
	}
	if stays {
		p.signals[number] = s
	}
	return release, needed
}
