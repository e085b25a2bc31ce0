package store

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/core"
)

func TestOldServersAreRefusedByName(t *testing.T) {
	for version, suits := range map[string]bool{
		"2.10.29": false, "1.4.1": false, "2.11.0-RC.1": true, "2.15.3": true, "3.0.0": true,
	} {
		err := checkVersion(version)
		if (err == nil) != suits ||
			(err != nil && (!errors.Is(err, ErrUnsuitable) || !strings.Contains(err.Error(), version))) {
			t.Errorf("nats-server %s gives %v", version, err)
		}
	}
}

func TestASmallMaxPayloadIsRefused(t *testing.T) {
	rules := config.DefaultDeployment().Rules
	if small, usual := checkPayload(rules, 64<<10),
		checkPayload(rules, 1<<20); !errors.Is(small, ErrUnsuitable) || usual != nil {
		t.Errorf("64 KiB gives %v, and 1 MiB %v", small, usual)
	}
}

func TestASnapshotThatIsOnDiskIsAlwaysKept(t *testing.T) {
	const delay = 5 * time.Second
	var list []Snapshot
	for second := range 60 {
		now := time.Unix(int64(second), 0)
		list = worthKeeping(append([]Snapshot{{Time: now.UnixNano()}}, list...), now.Add(-delay))
		age := now.Sub(time.Unix(0, list[len(list)-1].Time))
		if len(list) > 4 || age > 2*delay || (second >= 5 && age < delay) {
			t.Fatalf("after %d s, the oldest of %d snapshots is %s old", second, len(list), age)
		}
	}
}

func TestDocumentsOfALaterReleaseAreRefused(t *testing.T) {
	if err := decode([]byte(`{"version": 4, "rules": "laid out anew"}`),
		new(settings)); !errors.Is(err, core.ErrVersion) {
		t.Errorf("got %v", err)
	}
}
