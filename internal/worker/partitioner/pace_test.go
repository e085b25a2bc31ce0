package partitioner

import (
	"testing"
	"time"
)

func TestThePauseFollowsLastingQueuesAndNotOneStall(t *testing.T) {
	t.Parallel()
	const ms = time.Millisecond
	var pace pacer
	for round, c := range []struct{ queued, want time.Duration }{
		{0, 0}, {80 * ms, 0}, {0, 0}, {2 * ms, 0}, {3 * ms, 4 * ms}, {500 * ms, 6 * ms}, {500 * ms, longestPause}, {0, 0},
	} {
		pace.note(c.queued)
		if got := pace.pause(); got != c.want {
			t.Errorf("round %d has a pause of %s, not %s", round, got, c.want)
		}
	}
}
