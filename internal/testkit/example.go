package testkit

import (
	"cmp"
	"context"
	"os"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/server/serve"
)

// Example starts a deployment for an Example function, which has no testing.T.
// Its rules are the default, or those given.
func Example(rules ...config.Rules) (conn *nats.Conn, stop func()) {
	dir := Must(os.MkdirTemp("", "fragpack-example-"))
	ctx, cancel := context.WithCancel(context.Background())
	ready, done := make(chan string, 1), make(chan struct{})
	settings := serve.Private(dir, "off")
	settings.Worker.Rules = cmp.Or(append(rules, settings.Worker.Rules)...)
	go func() {
		defer close(done)
		defer os.RemoveAll(dir)
		if err := serve.Run(ctx, settings, quiet, func(at serve.Addresses) { ready <- at.Bus }); err != nil {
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
