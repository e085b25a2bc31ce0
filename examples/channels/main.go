// Channels keeps a live table of radio channels from a deployment's events.
//
//	go run ./examples/channels -url nats://127.0.0.1:4222
package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"maps"
	"os"
	"os/signal"
	"slices"
	"text/tabwriter"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
)

// channel is a bin: the three together name it.
type channel struct {
	cell       string
	class, bin int
}

// table holds each channel's users, with their received power in mW.
type table map[channel]map[string]float64

func (t table) apply(e codec.Event) {
	key := channel{e.Cell, e.Class.Value, e.Bin}
	switch e.Kind {
	case codec.Updated:
		t.remove(channel{e.Cell, e.Class.Value, e.FromBin}, e.ID)
		fallthrough
	case codec.Assigned, codec.Duplicate:
		if t[key] == nil {
			t[key] = map[string]float64{}
		}
		t[key][e.ID] = e.W
	case codec.Released: // by a request, or because the user expired
		t.remove(key, e.ID)
	case codec.Rejected:
	}
}

func (t table) remove(key channel, id string) {
	delete(t[key], id)
	if len(t[key]) == 0 {
		delete(t, key)
	}
}

func (t table) print() error {
	busiest := slices.SortedFunc(maps.Keys(t), func(a, b channel) int {
		return cmp.Or(len(t[b])-len(t[a]), cmp.Compare(a.cell, b.cell), a.class-b.class, a.bin-b.bin)
	})
	w := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "\nchannels in use: %d\nCELL\tCLASS\tBIN\tUSERS\tPOWER (mW)\n", len(t))
	for _, c := range busiest[:min(len(busiest), 10)] {
		power := 0.0
		for _, mW := range t[c] {
			power += mW
		}
		fmt.Fprintf(w, "%q\t%d\t%d\t%d\t%.3g\n", c.cell, c.class, c.bin, len(t[c]), power)
	}
	return w.Flush()
}

func main() {
	url, namespace := flag.String("url", nats.DefaultURL, "the NATS server"), flag.String("namespace", "pack", "the deployment")
	flag.Parse()
	if err := run(*url, *namespace); err != nil {
		log.Fatal(err)
	}
}

func run(url, namespace string) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	conn, err := nats.Connect(url)
	if err != nil {
		return err
	}
	defer conn.Close()
	c, err := client.New(conn, namespace)
	if err != nil {
		return err
	}
	// The table lives in memory, so it is rebuilt from the oldest stored event.
	events, err := c.Consume(ctx, client.ConsumerOptions{FromStart: true})
	if err != nil {
		return err
	}
	for t := (table{}); ctx.Err() == nil; {
		if err := errors.Join(follow(ctx, events, t), t.print()); err != nil {
			return err
		}
	}
	return events.Close(context.WithoutCancel(ctx))
}

// follow applies events for one second.
func follow(ctx context.Context, events *client.Consumer, t table) error {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	for ctx.Err() == nil {
		e, err := events.Next(ctx)
		if err == nil {
			t.apply(e)
		} else if !errors.Is(err, ctx.Err()) {
			return err // after a gap, the table would be wrong
		}
	}
	return nil
}
