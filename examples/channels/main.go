// Channels prints a live table of a deployment's radio channels, once a second.
//
//	go run ./examples/channels -url nats://127.0.0.1:4222
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/client"
)

func main() {
	url := flag.String("url", nats.DefaultURL, "the NATS server")
	namespace := flag.String("namespace", "pack", "the deployment")
	flag.Parse()
	if err := run(*url, *namespace); err != nil {
		log.Fatal(err)
	}
}

func run(url, namespace string) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	conn, err := nats.Connect(url, nats.MaxReconnects(-1))
	if err != nil {
		return err
	}
	defer conn.Close()
	c, err := client.New(conn, namespace)
	if err != nil {
		return err
	}
	var moves atomic.Int64
	view, err := c.View(ctx, client.ViewOptions{OnChange: func(c client.Change) {
		if c.Before != nil && c.After != nil && c.Before.Bin != c.After.Bin {
			moves.Add(1)
		}
	}})
	if err != nil {
		return err
	}
	defer view.Close()
	for {
		show(view, moves.Load())
		select {
		case <-time.After(time.Second):
		case <-ctx.Done():
			return nil
		}
	}
}

// show prints the first few users of the first few cells.
func show(view *client.View, moves int64) {
	fmt.Printf("\nlive users: %d\nmoves: %d\n", view.Len(), moves)
	if err := view.Err(); err != nil {
		fmt.Println("out of date:", err)
	}
	cells := view.Cells()
	for _, cell := range cells[:min(len(cells), 4)] {
		users := view.Cell(cell)
		for _, u := range users[:min(len(users), 8)] {
			fmt.Printf("cell %q, class %d, channel %d: user %q at %.3g mW\n", cell, u.Class, u.Bin, u.ID, u.W)
		}
	}
}
