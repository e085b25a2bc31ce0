package client

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestOnlyLastingSlownessDelaysTheHedges(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := newHedging()
		for _, step := range []struct{ took, wantGap time.Duration }{
			{30 * time.Millisecond, leastHedge},
			{3 * time.Second, 240 * time.Millisecond}, // an outage
			{5 * time.Millisecond, leastHedge},
			{500 * time.Millisecond, leastHedge},
			{600 * time.Millisecond, 2400 * time.Millisecond},
			{5 * time.Millisecond, leastHedge},
		} {
			sent := time.Now()
			time.Sleep(step.took)
			h.note(sent)
			if gap := h.gap(0); gap != step.wantGap {
				t.Errorf("after an answer in %s the first hedge waits %s, want %s", step.took, gap, step.wantGap)
			}
		}
	})
}
