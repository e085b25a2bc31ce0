package rig

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"runtime"
	"strconv"
	"syscall"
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
		if isFree(ctx, address) {
			addresses = append(addresses, address)
		}
	}
	return addresses, nil
}

func isFree(ctx context.Context, address string) bool {
	// A process that is forked meanwhile would hold the listener open until its exec. Other systems
	// take this lock themselves while they open a socket, and it must not be taken twice.
	if runtime.GOOS == "linux" {
		syscall.ForkLock.RLock()
		defer syscall.ForkLock.RUnlock()
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	return err == nil && listener.Close() == nil
}
