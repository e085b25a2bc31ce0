package bus_test

import (
	"fmt"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/testkit"
)

func TestASecondAckDoesNotPassForThatOfTheNextMessage(t *testing.T) {
	d := testkit.New(t)
	s := d.Found()
	out := s.NewPublisher()
	defer out.Close()
	first := &nats.Msg{Subject: s.Subject("arrivals")}
	stored := out.Write(t.Context(), first)[0]
	testkit.Check(t, stored.Err)

	again := fmt.Appendf(nil, `{"stream":%q,"seq":%d}`, s.Name(bus.Arrivals), stored.StreamSeq)
	testkit.Check(t, s.Conn.Publish(first.Reply, again))
	const wrongFence = 99
	if streamSeq, err := out.Append(t.Context(), &nats.Msg{Subject: first.Subject}, wrongFence); err == nil {
		t.Errorf("a message that the stream refused is said to be stored at %d", streamSeq)
	}
}
