// Package workload makes the requests that loadgen sends: radio users, the
// paper's adversaries, and files.
package workload

import (
	"crypto/rand"
	"fmt"
	"io"
	"strings"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/tools/itemfile"
)

// Workload yields requests. Only Next is required.
type Workload struct {
	// Next returns the next request, or io.EOF. The tag comes back to Leave and Rejected.
	Next func() (request codec.Request, tag uint64, err error)
	// Leave forgets an arrival, and returns its release. Without it nobody leaves.
	Leave func(tag uint64) codec.Request
	// Update returns an update of an arrival that has not left. Without it nobody updates.
	Update func(tag uint64) codec.Request
	// HandOver returns a user's first report in another cell. Until Settle is given the answer, IsMoving holds,
	// and the user may only leave. Settle returns the release that must follow, if any.
	HandOver func(tag uint64) codec.Request
	IsMoving func(tag uint64) bool
	Settle   func(tag uint64, answer codec.Event) (release codec.Request, needed bool)
	// Observe hears each request's event before Next is called again.
	Observe func(codec.Event)
	// Rejected hears of each rejection, from another goroutine than Next's.
	Rejected func(tag uint64, e codec.Event)
	// Optimum returns the fewest bins that the requests so far could take.
	Optimum func() int
	// Blocks says that Next may wait for input, so nothing should be held back meanwhile.
	Blocks bool
	// Repeats says that the workload may itself repeat a live item.
	Repeats bool
}

// NewRun returns a name that keeps one run's cells apart from all others'.
func NewRun() string { return strings.ToLower(rand.Text()[:8]) }

// File replays a file in order, in cells named for the run. Report hears of
// each row that is rejected, whether here or by the deployment.
//
// For [itemfile.Options.Updates], mirror must have the deployment's rules. It tells
// which ids are live without a wait for the answers. Otherwise it is nil.
func File(
	run string, rows *itemfile.Reader, mirror *engine.Local, report func(line int, reason codec.Reason, detail string),
) Workload {
	const replayed = 1 << 63
	next := func() (codec.Request, uint64, error) {
		for {
			row, err := rows.Next()
			if err != nil {
				return codec.Request{}, 0, err
			}
			row.Cell = cellName(run, row.Cell)
			if max(len(row.ID), len(row.Cell)) > codec.MaxTextBytes {
				row.Reason, row.Detail = codec.TooLarge, fmt.Sprintf("an id may have %d bytes, and a cell %d",
					codec.MaxTextBytes, codec.MaxTextBytes-len(run)-1)
			}
			if tag := uint64(row.Line); row.Reason == "" {
				if row.Replayed {
					tag |= replayed
				}
				if mirror != nil && !row.Unnamed {
					mirror.MarkUpdate(&row.Request)
				}
				if mirror != nil {
					mirror.Decide(core.Position{}, row.Record)
				}
				return row.Request, tag, nil
			}
			report(row.Line, row.Reason, row.Detail)
		}
	}
	rejected := func(tag uint64, e codec.Event) {
		if tag&replayed == 0 || e.Reason != codec.UnknownID {
			report(int(tag&^replayed), e.Reason, e.Detail)
		}
	}
	return Workload{Next: next, Rejected: rejected, Blocks: true, Repeats: true}
}

// Releases yields the release of each of some items.
func Releases(items []codec.Request) Workload {
	return Workload{Next: func() (codec.Request, uint64, error) {
		if len(items) == 0 {
			return codec.Request{}, 0, io.EOF
		}
		r := items[0]
		r.Op, items = codec.Release, items[1:]
		return r, 0, nil
	}}
}

// cellName returns one of a run's cells.
func cellName(run, cell string) string {
	if cell == "" {
		return run
	}
	return run + "-" + cell
}

// sequence plays count items in the run's cell.
func sequence(run string, count, optimum int, item func(i int) (w, f float64)) Workload {
	i := 0
	return Workload{
		Next: func() (codec.Request, uint64, error) {
			if i == count {
				return codec.Request{}, 0, io.EOF
			}
			r := codec.Request{ID: fmt.Sprint(i), Cell: run}
			r.W, r.F = item(i)
			i++
			return r, 0, nil
		},
		Optimum: func() int { return optimum },
	}
}
