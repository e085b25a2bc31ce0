package bus

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestQueueingLeavesOutTheDistance(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const ms = time.Millisecond
		var q Queueing
		expect := func(when string, want time.Duration, acks ...time.Duration) {
			for _, took := range acks {
				q.note(time.Now().Add(-took))
			}
			if mean, ok := q.Take(); !ok || mean != want {
				t.Errorf("%s, writes queue for %s, %t", when, mean, ok)
			}
		}
		expect("on a long link", 0, 50*ms, 50*ms)
		expect("in a burst", 2*ms, 50*ms, 52*ms, 54*ms)
		expect("on a link that has just become slower", 30*ms, 80*ms)
		time.Sleep(3 * time.Second)
		expect("some seconds later", 0, 80*ms)
		if _, ok := q.Take(); ok {
			t.Error("there is a mean of no writes")
		}
	})
}
