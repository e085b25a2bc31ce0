package workload

import (
	"fmt"
	"strings"
	"time"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/files/playback"
)

// A row's tag is its line, and above that its Role and these.
const (
	roleShift = 60
	replayed  = 1 << 62
	// Quiet is the tag of a request that no row has asked for.
	Quiet = 1 << 63
)

// file is the state of a replay.
type file struct {
	run    string
	read   func() (playback.Row, error)
	mirror *engine.Local
	report func(line int, reason codec.Reason, detail string)

	ahead    playback.Row // the next row that can be sent, unless err
	err      error
	hasAhead bool
	first    int64             // the time of the first row; -1 before it
	cells    map[string]string // where each device that reports was last sent
	moving   map[string]bool   // the devices whose handovers are pending
}

// File replays rows in order, in cells named for the run. Report hears of each row that is rejected, whether
// here or by the deployment. A report that is only implied hands its device over, if that was in another cell.
//
// For --updates, mirror must have the deployment's rules. It tells
// which ids are live without a wait for the answers. Otherwise it is nil.
func File(
	run string, read func() (playback.Row, error), mirror *engine.Local,
	report func(line int, reason codec.Reason, detail string),
) Workload {
	f := &file{
		run: run, read: read, mirror: mirror, report: report, first: -1,
		cells: map[string]string{}, moving: map[string]bool{},
	}
	return Workload{
		Next: f.next, Due: f.due, EndHandover: f.endHandover, Rejected: f.rejected, Blocks: true, Repeats: true,
		Role: func(tag uint64) Role { return Role(tag >> roleShift & 3) },
	}
}

func (f *file) lookAhead() {
	for !f.hasAhead {
		row := &f.ahead
		*row, f.err = f.read()
		row.Cell = cellName(f.run, row.Cell)
		if max(len(row.ID), len(row.Cell)) > codec.MaxTextBytes {
			row.Reason, row.Detail = codec.TooLarge, fmt.Sprintf("an id may have %d bytes, and a cell %d",
				codec.MaxTextBytes, codec.MaxTextBytes-len(f.run)-1)
		}
		f.hasAhead = f.err != nil || row.Reason == ""
		if !f.hasAhead {
			f.report(row.Line, row.Reason, row.Detail)
		} else if f.first < 0 {
			f.first = row.At
		}
	}
}

func (f *file) due() time.Duration {
	f.lookAhead()
	return time.Duration(max(f.ahead.At-f.first, 0))
}

func (f *file) next() (codec.Request, uint64, error) {
	f.lookAhead()
	row := &f.ahead
	if f.err != nil {
		return codec.Request{}, 0, f.err
	} else if f.moving[row.ID] {
		return codec.Request{}, 0, ErrHandoverPending
	}
	f.hasAhead = false
	tag := uint64(row.Line) | uint64(f.roleOf(row))<<roleShift
	if row.Replayed {
		tag |= replayed
	}
	if f.mirror != nil && !row.Unnamed {
		f.mirror.MarkUpdate(&row.Request)
	}
	if f.mirror != nil {
		f.mirror.Decide(core.Position{}, row.Record)
	}
	return row.Request, tag, nil
}

func (f *file) roleOf(row *playback.Row) Role {
	switch cell, known := f.cells[row.ID]; {
	case row.Op == codec.Release && cell == row.Cell:
		delete(f.cells, row.ID)
	case row.Op != codec.Report || row.Unnamed:
	case known && cell == row.Cell:
		return Update
	case known && row.Implied:
		f.moving[row.ID] = true
		return Handover
	default:
		f.cells[strings.Clone(row.ID)] = row.Cell
	}
	return Arrival
}

func (f *file) endHandover(_ uint64, answer codec.Event) (old codec.Request, needed bool) {
	old = codec.Request{Op: codec.Report, ID: answer.ID, Cell: f.cells[answer.ID], ItemSeq: answer.ItemSeq}
	if answer.Kind != codec.Rejected {
		old.Op, f.cells[answer.ID] = codec.Release, answer.Cell
	}
	delete(f.moving, answer.ID)
	return old, true
}

func (f *file) rejected(tag uint64, e codec.Event) {
	if tag != Quiet && (tag&replayed == 0 || e.Reason != codec.UnknownID) {
		f.report(int(tag&(1<<roleShift-1)), e.Reason, e.Detail)
	}
}
