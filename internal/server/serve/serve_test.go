package serve_test

import (
	"testing"
	"time"

	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/server/serve"
)

func TestTheTrimDelayFollowsAnEmbeddedBus(t *testing.T) {
	for _, c := range []struct {
		sync, named string
		want        time.Duration
	}{
		{"1s", "", 2 * time.Second},
		{"always", "", 2 * time.Second},
		{"1m", "", 2 * time.Minute},
		{"1m", "trim-delay", 5 * time.Second},
		{"1s", "nats-url", 5 * time.Second},
	} {
		s := serve.Private(t.TempDir(), "off")
		s.Process.SyncInterval = c.sync
		if c.named == "nats-url" {
			s.Connection.URL = "nats://127.0.0.1:1"
		}
		if err := s.Resolve(map[string]config.Source{c.named: config.FromFlag}); err != nil || s.Worker.TrimDelay != c.want {
			t.Errorf("%+v gives %s, %v", c, s.Worker.TrimDelay, err)
		}
	}
}
