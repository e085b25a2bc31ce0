package client

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestRetriesAreEarnedByTimeAndByAnswers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newRetryBudget()
		for _, step := range []struct {
			wait          time.Duration
			answers, want int
		}{{0, 0, 10}, {time.Second / 2, 0, 5}, {time.Hour, 0, 10}, {0, 8, 10}, {0, 1000, 100}} {
			time.Sleep(step.wait)
			for range step.answers {
				b.noteAnswer()
			}
			got := 0
			for b.take() {
				got++
			}
			if got != step.want {
				t.Errorf("%+v allows %d retries", step, got)
			}
		}
	})
}

func TestAHedgeLeavesTheBudgetToCallsThatWait(t *testing.T) {
	b := newRetryBudget()
	b.turn <- struct{}{}
	if b.takeSpare() {
		t.Error("a hedge went ahead of a call that has no try out")
	}
	<-b.turn
	if !b.takeSpare() {
		t.Error("a hedge got nothing, though no call waits")
	}
}
