//go:build unix

package test

import (
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/testkit"
	"github.com/fragpack/fragpack/internal/testkit/rig"
)

// A reader recovers from a pull that it got wrong, by starting a new consumer after some
// seconds. So only the number of consumers shows such a mistake.
func TestAReaderKeepsItsConsumer(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		limits       string
		count, bytes int
		header       nats.Header
	}{
		"through many windows":        {count: 2000, bytes: 10_000},
		"through the largest":         {count: 20, bytes: 1_000_000},
		"under a limit on a batch":    {limits: "limits { max_request_batch: 10 }", count: 200},
		"past a status that is a lie": {count: 20, header: nats.Header{"Status": {"409"}, "Nats-Pending-Bytes": {"-9"}}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := testkit.At(t, startLayout(t, rig.Layout{Size: 1, JetStream: c.limits}).URL)
			testkit.Must(d.JS.CreateStream(t.Context(),
				jetstream.StreamConfig{Name: "pack_arrivals", Subjects: []string{"pack.arrivals"}}))
			for i := range c.count {
				testkit.Must(d.JS.PublishMsg(t.Context(),
					&nats.Msg{Subject: "pack.arrivals", Header: c.header, Data: make([]byte, c.bytes+i)}))
			}
			created := testkit.Must(d.Conn.SubscribeSync("$JS.API.CONSUMER.CREATE.>"))
			reader := testkit.Must(d.Stream(t.Context(), bus.Arrivals)).Read(t.Context(), "", bus.Offset{})
			defer reader.Close()
			for i := range c.count {
				m, err := reader.Next()
				testkit.Check(t, err)
				if len(m.Data) != c.bytes+i {
					t.Fatalf("message %d has %d bytes", i, len(m.Data))
				}
			}
			const slowMachine = 2 // may miss some heartbeats
			if consumers, _, err := created.Pending(); err != nil || consumers < 1 || consumers > 1+slowMachine {
				t.Errorf("it took %d consumers (%v)", consumers, err)
			}
		})
	}
}
