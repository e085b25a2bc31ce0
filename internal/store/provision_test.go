package store

import (
	"errors"
	"strings"
	"testing"

	"github.com/fragpack/fragpack/internal/bus"
)

func TestOldServersAreRefusedByName(t *testing.T) {
	for version, suits := range map[string]bool{"2.10.29": false, "1.4.1": false, "2.11.0-RC.1": true, "2.15.3": true, "3.0.0": true} {
		err := checkServer(version, 1<<20)
		if (err == nil) != suits || (err != nil && (!errors.Is(err, ErrUnsuitable) || !strings.Contains(err.Error(), version))) {
			t.Errorf("nats-server %s gives %v", version, err)
		}
	}
}

func TestDocumentsOfALaterReleaseAreRefused(t *testing.T) {
	if err := decode([]byte(`{"version": 2, "rules": "laid out anew"}`), new(settings)); !errors.Is(err, bus.ErrVersion) {
		t.Errorf("got %v", err)
	}
}
