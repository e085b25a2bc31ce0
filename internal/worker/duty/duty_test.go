package duty_test

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/internal/broker/membership"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/worker/duty"
)

func newDuty() *duty.Duty {
	return duty.New(duty.Host{Log: slog.New(slog.DiscardHandler), Changed: func() {}}, 0)
}

func TestARetriedCommitLeavesAStoppedClassStopped(t *testing.T) {
	stuck := newDuty()
	stuck.Report(membership.Stopped, duty.ErrDisagreement)
	failures := []error{nats.ErrTimeout, nil}
	err := stuck.Retry(t.Context(), func() (err error) {
		err, failures = failures[0], failures[1:]
		return err
	})
	work := stuck.Work()
	if err != nil || work.State != membership.Stopped || work.Problem != duty.ErrDisagreement.Error() {
		t.Errorf("after %v the class is %+v", err, work)
	}
}

func TestEachAttemptHearsOfTheLastAndOnlyAFaultShowsAsStopped(t *testing.T) {
	failures := []error{store.ErrFenced, errors.New("a fault"), duty.Restart("out of date"), nil}
	var heard []error
	var states []membership.State
	newDuty().Run(t.Context(), func(_ context.Context, d *duty.Duty, before error) error {
		heard, states = append(heard, before), append(states, d.Work().State)
		return failures[len(heard)-1]
	})
	want := []membership.State{membership.Recovering, membership.Recovering, membership.Stopped, membership.Recovering}
	if !slices.Equal(heard, append([]error{nil}, failures[:3]...)) || !slices.Equal(states, want) {
		t.Errorf("the attempts heard of %v, in the states %v", heard, states)
	}
}

func TestOnlyAnActiveDutyGetsTimeToStop(t *testing.T) {
	for state, want := range map[membership.State]time.Duration{membership.Active: 2 * time.Second, membership.Ready: 0} {
		synctest.Test(t, func(t *testing.T) {
			began := time.Now()
			newDuty().Run(t.Context(), func(ctx context.Context, d *duty.Duty, _ error) error {
				d.Report(state, nil)
				d.Stop()
				<-ctx.Done()
				return ctx.Err()
			})
			if took := time.Since(began); took != want {
				t.Errorf("a duty that is %s was ended after %s", state, took)
			}
		})
	}
}
