package membership

import (
	"fmt"
	"testing"
	"time"

	"github.com/fragpack/fragpack/internal/broker/bus"
)

func TestLeasesFollowAClockThatStepsBack(t *testing.T) {
	m, now := &Member{node: "a"}, time.Unix(10_000, 0)
	heartbeat := func(nodes ...string) {
		now = now.Add(Heartbeat)
		for _, node := range nodes {
			entry := bus.Message{
				Offset: bus.Offset{Time: now.UnixNano(), Subject: memberKey + node},
				Data:   fmt.Appendf(nil, `{"node":%q}`, node),
			}
			if _, err := m.Apply(entry); err != nil {
				t.Fatal(err)
			}
		}
	}
	heartbeat("a", "b")
	now = now.Add(-time.Hour)
	heartbeat("a")
	if len(m.Members()) != 2 {
		t.Errorf("after the step, %d workers are alive", len(m.Members()))
	}
	for range Lease / Heartbeat {
		heartbeat("a")
	}
	if len(m.Members()) != 1 || !m.lastRenewed.Equal(m.now) {
		t.Errorf("a lease later, %d workers are alive, and the view is %s behind", len(m.Members()), m.now.Sub(m.lastRenewed))
	}
}
