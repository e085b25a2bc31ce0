package worker_test

import (
	"context"
	"log"
	"os"
	"os/signal"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/worker"
)

// A program of your own can be one of a deployment's workers, until it is interrupted.
func Example() {
	conn, err := nats.Connect(nats.DefaultURL, nats.MaxReconnects(-1), nats.ReconnectBufSize(-1))
	if err != nil {
		log.Fatal(err)
	}
	defer conn.Close()

	settings := config.DefaultWorker()
	settings.Rules = config.MobileRules()
	w, err := worker.New(conn, config.DefaultNamespace, settings, worker.Options{})
	if err != nil {
		log.Print(err)
		return
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	if err := w.Run(ctx); err != nil {
		log.Print(err)
	}
}
