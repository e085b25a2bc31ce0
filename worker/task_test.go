package worker

import (
	"log/slog"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/internal/broker/membership"
)

func TestARetriedCommitLeavesAStoppedClassStopped(t *testing.T) {
	stuck := &task{epoch: &epoch{}, log: slog.New(slog.DiscardHandler)}
	stuck.set(membership.Stopped, errDisagreement)
	failures := []error{nats.ErrTimeout, nil}
	err := stuck.retry(t.Context(), func() (err error) {
		err, failures = failures[0], failures[1:]
		return err
	})
	if work := stuck.work(); err != nil || work.State != membership.Stopped || work.Problem != errDisagreement.Error() {
		t.Errorf("after %v the class is %+v", err, work)
	}
}
