// Package workload makes the requests that loadgen sends: radio users, the
// paper's adversaries, and files.
package workload

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/fragpack/fragpack/codec"
)

// Workload yields requests. Only Next is required.
type Workload struct {
	// Next returns the next request, or io.EOF. The tag comes back to Leave and Rejected.
	Next func() (request codec.Request, tag uint64, err error)
	// Leave forgets an arrival, and returns its release. Without it nobody leaves.
	Leave func(tag uint64) codec.Request
	// Update returns an update of an arrival that has not left. Without it nobody updates.
	Update func(tag uint64) codec.Request
	// HandOver returns a user's first report in another cell. Until EndHandover is given the answer, IsMoving holds,
	// and the user may only leave. EndHandover returns the release that must follow, if any.
	HandOver    func(tag uint64) codec.Request
	IsMoving    func(tag uint64) bool
	EndHandover func(tag uint64, answer codec.Event) (release codec.Request, needed bool)
	// Role, if set, says what the request with a tag from Next is. Otherwise each is an arrival.
	Role func(tag uint64) Role
	// Due, if set, says when the next request was recorded, counting from the first.
	Due func() time.Duration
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

// Role is what a report does, as far as its sender knows.
type Role uint8

// The roles.
const (
	Arrival Role = iota
	Update
	Handover // its answer must be given to EndHandover
)

// ErrHandoverPending is what Next returns while the next request must wait for the answer to a handover.
var ErrHandoverPending = errors.New("a handover is pending")

// NewRun returns a name that keeps one run's cells apart from all others'.
func NewRun() string { return strings.ToLower(rand.Text()[:8]) }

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
