package duty

import "time"

// ComplaintInterval is how often a lasting problem is logged.
const ComplaintInterval = 10 * time.Second

// Throttle keeps a lasting problem in the log without flooding it.
type Throttle struct{ last time.Time }

// Due reports whether to log the problem now.
func (t *Throttle) Due() bool {
	if time.Since(t.last) < ComplaintInterval {
		return false
	}
	t.last = time.Now()
	return true
}
