package rig

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"strconv"
)

// These lie below the ports that Linux, macOS and Windows give out by themselves,
// to a connection or to a listener on port 0.
const firstPort, lastPort = 20_000, 32_000

// FreeAddresses returns loopback addresses that nothing listens on, and that no other
// caller in any process gets until ctx ends.
func FreeAddresses(ctx context.Context, n int) (addresses []string, err error) {
	var config net.ListenConfig
	for tries := 0; len(addresses) < n; tries++ {
		if tries == lastPort-firstPort {
			return nil, errors.New("no port is free")
		}
		address := net.JoinHostPort("127.0.0.1", strconv.Itoa(firstPort+rand.IntN(lastPort-firstPort)))
		// The UDP port of the same number is the claim, since holding it leaves the TCP port free.
		claim, err := config.ListenPacket(ctx, "udp", address)
		if err != nil {
			continue
		}
		context.AfterFunc(ctx, func() { claim.Close() })
		if listener, err := config.Listen(ctx, "tcp", address); err == nil && listener.Close() == nil {
			addresses = append(addresses, address)
		}
	}
	return addresses, nil
}
