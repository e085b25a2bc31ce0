package packer

import (
	"github.com/fragpack/fragpack/internal/broker/membership"
)

// state is what a packer is doing.
type state int

const (
	// recovering loads a snapshot and replays the log. Every attempt starts here.
	recovering state = iota
	// ready has caught up, and waits for the class's last owner to stop.
	ready
	// serving answers requests, from stored frames and from the shortcut.
	serving
	// unverified is a packer that has passed over a snapshot, so the log may have lost its end. It takes only
	// stored frames, since their chain shows whether anything is missing.
	unverified
	// waitingForRoom takes no request while the log is full, but takes the snapshots that trimming needs.
	waitingForRoom
	// outgrown waits for room too, but its snapshots do not fit either, so only an operator can help.
	outgrown
	// stoppedAtGap lacks some requests. It reads on, since a new partitioner may send them again.
	stoppedAtGap
)

// enter makes every change of state, so the worker's record always agrees with it. Cause is nil
// unless something is wrong.
//
// Invariant: a packer decides a request only while it is serving or unverified, and commits only once
// it has taken the snapshots that it passed over off the list.
func (p *packer) enter(next state, cause error) {
	p.state = next
	switch next {
	case recovering:
		p.duty.Report(membership.Recovering, cause)
	case ready:
		p.duty.Report(membership.Ready, cause)
	case serving, unverified, waitingForRoom:
		p.duty.Report(membership.Active, cause)
	case outgrown, stoppedAtGap:
		p.duty.Report(membership.Stopped, cause)
	}
}

// resume enters the state in which the packer answers requests.
func (p *packer) resume() {
	if _, passedOver := p.snapshots.PassedOver(); passedOver {
		p.enter(unverified, nil)
	} else {
		p.enter(serving, nil)
	}
}

func (s state) lacksRoom() bool { return s == waitingForRoom || s == outgrown }
