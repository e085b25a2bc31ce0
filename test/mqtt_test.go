//go:build unix

package test

import (
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"slices"
	"testing"

	"github.com/fragpack/fragpack/internal/testkit"
	"github.com/fragpack/fragpack/internal/testkit/rig"
)

// mqttText is a string as MQTT 3.1.1 writes it.
func mqttText(text string) []byte {
	return append(binary.BigEndian.AppendUint16(nil, uint16(len(text))), text...)
}

func TestAnMQTTDeviceCanSendRequests(t *testing.T) {
	t.Parallel()
	address := testkit.Must(rig.FreeAddresses(t.Context(), 1))[0]
	url := startCluster(t, 1, fmt.Sprintf("mqtt { listen: %q }", address)).URL
	startWorker(t, "--nats-url", url)
	device := testkit.Must(new(net.Dialer).DialContext(t.Context(), "tcp", address))
	defer device.Close()
	// Each packet here is under 128 bytes, so its length takes one byte.
	exchange := func(kind byte, body, want []byte) {
		testkit.Must(device.Write(append([]byte{kind, byte(len(body))}, body...)))
		reply := make([]byte, len(want))
		if _, err := io.ReadFull(device, reply); err != nil || !slices.Equal(reply, want) {
			t.Fatalf("packet %#x gets %x and %v", kind, reply, err)
		}
	}
	const connect, publishAtQoS0, publishAtQoS1, version, cleanSession = 0x10, 0x30, 0x32, 4, 2
	accepted, acked := []byte{0x20, 2, 0, 0}, []byte{0x40, 2, 0, 1}
	exchange(connect, slices.Concat(mqttText("MQTT"), []byte{version, cleanSession, 0, 0}, mqttText("device")), accepted)
	topic := mqttText("pack/arrivals")
	exchange(publishAtQoS0, slices.Concat(topic, []byte(`{"id":"a","w":1,"f":4}`)), nil)
	exchange(publishAtQoS1, slices.Concat(topic, []byte{0, 1}, []byte(`{"id":"b","w":1,"f":4}`)), acked)
	if events := testkit.At(t, url).AwaitEvents(2)[3]; len(events) != 2 || events[0].ID != "a" || events[1].ID != "b" {
		t.Errorf("the events are %+v", events)
	}
}
