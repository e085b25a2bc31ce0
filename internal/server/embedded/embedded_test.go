package embedded_test

import (
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/server/embedded"
	"github.com/fragpack/fragpack/internal/testkit"
)

func process(listen, dir string) config.Process {
	return config.Process{Listen: listen, DataDir: dir, SyncInterval: "1s", HTTP: "off"}
}

func TestRefusals(t *testing.T) {
	first := testkit.New(t)
	for want, p := range map[string]config.Process{
		"choose another --listen":                process(strings.TrimPrefix(first.URL, "nats://"), t.TempDir()),
		"in use by another packworker":           process("127.0.0.1:0", first.DataDir),
		"beyond loopback without authentication": process(":0", t.TempDir()),
	} {
		if _, err := embedded.Start(p, config.Connection{}, slog.Default()); err == nil ||
			!strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestAFullDiskRefusesProducersAndThenAllGoesOn(t *testing.T) {
	var free atomic.Uint64
	free.Store(1 << 40)
	server := testkit.Must(embedded.StartWithDisk(process("127.0.0.1:0", t.TempDir()), config.Connection{}, testkit.Log(t),
		func(string) (uint64, error) { return free.Load(), nil }))
	t.Cleanup(func() { testkit.Check(t, server.Close()) })
	d := testkit.At(t, server.URL())
	d.Worker()
	run := d.Record(1)
	run.Send(50)

	free.Store(1 << 20)
	testkit.Eventually(t, func() error { return testkit.Want(!d.Conn.IsConnected(), "the bus to stop") })
	if _, err := d.JS.Publish(t.Context(), "pack.arrivals", []byte("{}")); err == nil {
		t.Fatal("a request was accepted on a full disk")
	}
	free.Store(1 << 40)
	run.Send(50)
	run.Check()
}

func TestOnADiskThatIsNearlyFullOnlyItsOwnWorkerGetsIn(t *testing.T) {
	var free atomic.Uint64
	free.Store(100 << 20)
	server := testkit.Must(embedded.StartWithDisk(process("127.0.0.1:0", t.TempDir()), config.Connection{}, testkit.Log(t),
		func(string) (uint64, error) { return free.Load(), nil }))
	t.Cleanup(func() { testkit.Check(t, server.Close()) })
	connect := func(options ...nats.Option) error {
		conn, err := nats.Connect(server.URL(), options...)
		conn.Close()
		return err
	}
	if own, other := connect(nats.InProcessServer(server)), connect(); own != nil || other == nil {
		t.Fatalf("its own worker gets %v, and another process %v", own, other)
	}
	free.Store(1 << 30)
	testkit.Eventually(t, func() error { return connect() })
}
