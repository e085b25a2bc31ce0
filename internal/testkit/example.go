package testkit

import (
	"context"
	"os"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/internal/server/serve"
)

// Example starts a default deployment for an Example function, which has no testing.T.
func Example() (conn *nats.Conn, stop func()) {
	dir := Must(os.MkdirTemp("", "fragpack-example-"))
	ctx, cancel := context.WithCancel(context.Background())
	ready, done := make(chan string, 1), make(chan struct{})
	go func() {
		defer close(done)
		defer os.RemoveAll(dir)
		if err := serve.Run(ctx, serve.Private(dir, "off"), quiet, func(at serve.Addresses) { ready <- at.Bus }); err != nil {
			panic(err)
		}
	}()
	conn = Must(nats.Connect(<-ready))
	return conn, func() {
		conn.Close()
		cancel()
		<-done
	}
}
