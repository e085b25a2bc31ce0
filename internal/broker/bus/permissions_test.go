package bus_test

import (
	"testing"

	"github.com/fragpack/fragpack/internal/broker/bus"
)

// Newer servers refuse some of these addresses themselves, so only this test reaches them.
func TestMayReplyTo(t *testing.T) {
	for address, want := range map[string]bool{
		"_INBOX.abc.1": true, "_INBOX_station.x": true, "station7": true, "pack.inbox.7": true, "_R_.a.b": true,
		"": false, "$JS.API.STREAM.DELETE.pack_assignments": false, "$JS.hub.API.STREAM.PURGE.x": false, "$JS.ACK.a": false,
		"$SYS.REQ.x": false, "pack.tick": false, "pack.owner.3.snapshot": false, "pack.*.3": false, "pack.>": false,
	} {
		if bus.MayReplyTo(address) != want {
			t.Errorf("%q gives %t", address, !want)
		}
	}
}
