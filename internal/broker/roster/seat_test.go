package roster

import (
	"fmt"
	"testing"
	"time"

	"github.com/fragpack/fragpack/internal/broker/bus"
)

func TestLeasesFollowAClockThatStepsBack(t *testing.T) {
	s, now := &Seat{node: "a"}, time.Unix(10_000, 0)
	beat := func(nodes ...string) {
		now = now.Add(Beat)
		for _, node := range nodes {
			entry := bus.Message{Mark: bus.Mark{Time: now.UnixNano()}, Subject: memberKey + node, Data: fmt.Appendf(nil, `{"node":%q}`, node)}
			if err := s.Apply(entry); err != nil {
				t.Fatal(err)
			}
		}
	}
	beat("a", "b")
	now = now.Add(-time.Hour)
	if beat("a"); len(s.Members()) != 2 {
		t.Errorf("after the step, %d workers are alive", len(s.Members()))
	}
	for range Lease / Beat {
		beat("a")
	}
	if len(s.Members()) != 1 || !s.heard.Equal(s.now) {
		t.Errorf("a lease later, %d workers are alive, and the view is %s behind", len(s.Members()), s.now.Sub(s.heard))
	}
}
