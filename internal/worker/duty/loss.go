package duty

import (
	"errors"
	"fmt"
)

// A power cut removes the newest messages of each stream, and a different number from
// each. If an earlier stream still holds the requests, the workers process them again.
// If none does, the duty that needs them stops.

// ErrDisagreement means that requests are gone which another stream vouches for.
var ErrDisagreement = errors.New("the streams disagree")

// HandleLoss returns the error that stops a duty for lost requests or, if the
// operator accepts the loss, only logs it.
func (d *Duty) HandleLoss(what string) error {
	if !d.AcceptLoss {
		return fmt.Errorf("%w: %s; restore the bus's data, or restart every worker once with --accept-loss",
			ErrDisagreement, what)
	}
	d.NoteDisagreement("accepting the loss of requests", what)
	return nil
}

// NoteDisagreement logs and counts what was found, and says what the duty does about it.
func (d *Duty) NoteDisagreement(action, what string) {
	d.Metrics.Disagreements.Inc()
	d.Log.Error("the streams disagree; "+action, "found", what)
}
