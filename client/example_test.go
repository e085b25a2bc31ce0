package client_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/testkit"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func ExampleClient_Assign() {
	conn, stop := testkit.Example() // in a program: nats.Connect(nats.DefaultURL)
	defer stop()
	ctx := context.Background()
	c, err := client.New(conn, "pack")
	check(err)
	defer c.Close()

	user := codec.Request{ID: "u7", Cell: "north", SignalDBm: codec.Some(-95.0), MinSNRDB: codec.Some(-14.0)}
	e, err := c.Assign(ctx, user)
	check(err)
	fmt.Println(e.Kind, "class", e.Class.Value, "bin", e.Bin)

	e, err = c.Release(ctx, user)
	check(err)
	fmt.Println(e.Kind)

	_, err = c.Assign(ctx, codec.Request{ID: "b", W: 5, F: 4})
	if rejected, ok := errors.AsType[*client.RejectedError](err); ok {
		fmt.Println(rejected.Reason)
	}
	// Output:
	// assigned class -46 bin 0
	// released
	// infeasible
}

func Example_producerAndConsumer() {
	conn, stop := testkit.Example() // in a program: nats.Connect(nats.DefaultURL)
	defer stop()
	ctx := context.Background()
	c, err := client.New(conn, "pack")
	check(err)
	defer c.Close()

	producer := c.NewProducer(client.ProducerOptions{})
	for _, id := range []string{"a", "b", "c"} {
		check(producer.Send(ctx, codec.Request{ID: id, W: 2, F: 4}))
	}
	check(producer.Close(ctx))

	events, err := c.Consume(ctx, client.ConsumerOptions{Durable: "billing", FromStart: true})
	check(err)
	defer events.Stop() // after a failure, the event in hand comes again next time
	for range 3 {
		e, err := events.Next(ctx)
		check(err)
		fmt.Println(e.Seq, e.ID, "is in bin", e.Bin)
	}
	check(events.Close(ctx)) // all went well, so store the place
	// Output:
	// 1 a is in bin 0
	// 2 b is in bin 0
	// 3 c is in bin 1
}

func ExampleView() {
	conn, stop := testkit.Example() // in a program: nats.Connect(nats.DefaultURL)
	defer stop()
	ctx := context.Background()
	c, err := client.New(conn, "pack")
	check(err)
	defer c.Close()
	_, err = c.Assign(ctx, codec.Request{ID: "u7", Cell: "north", W: 1, F: 4})
	check(err)

	view, err := c.View(ctx, client.ViewOptions{Cells: []string{"north"}})
	check(err)
	defer view.Close()
	item, live := view.Item("north", "u7")
	fmt.Println(live, "in bin", item.Bin)
	// Output: true in bin 0
}

func ExampleClient_Report() {
	conn, stop := testkit.Example(config.MobileRules())
	defer stop()
	ctx, c := context.Background(), testkit.Must(client.New(conn, "pack"))
	defer c.Close()

	user := codec.Request{ID: "u7", Cell: "north", MinSNRDB: codec.Some(-14.0)}
	for _, signal := range []float64{-95, -98} {
		user.SignalDBm, user.ItemSeq = codec.Some(signal), user.ItemSeq+1
		e, err := c.Report(ctx, user)
		fmt.Println(e.Kind, e.Bin, err)
	}
	user.ItemSeq = 1 // a reading that was held up on its way
	_, err := c.Report(ctx, user)
	fmt.Println(errors.Is(err, client.ErrStale))
	// Output:
	// assigned 0 <nil>
	// updated 0 <nil>
	// true
}

// Without the rule drop-louder, the station must release a user who has grown louder and fits nowhere.
func ExampleClient_Report_louder() {
	rules := config.MobileRules()
	rules.MaxBins = 1
	conn, stop := testkit.Example(rules)
	defer stop()
	ctx, c := context.Background(), testkit.Must(client.New(conn, "pack"))
	defer c.Close()

	granted := map[string]float64{} // each user's signal
	report := func(id string, signal float64) {
		user := codec.Request{ID: id, Cell: "north", SignalDBm: codec.Some(signal), MinSNRDB: codec.Some(-9.0)}
		e, err := c.Report(ctx, user)
		if err == nil {
			granted[id] = signal
		} else if e.HasBin && signal > granted[id] {
			e = testkit.Must(c.Release(ctx, user))
		}
		fmt.Println(id, e.Kind, e.Bin)
	}
	report("u7", -100)
	report("u8", -100)
	report("u8", -70)
	// Output:
	// u7 assigned 0
	// u8 assigned 0
	// u8 released 0
}

func ExampleClient_Handover() {
	conn, stop := testkit.Example(config.MobileRules())
	defer stop()
	ctx, c := context.Background(), testkit.Must(client.New(conn, "pack"))
	defer c.Close()

	user := codec.Request{ID: "u7", Cell: "north", SignalDBm: codec.Some(-101.0), MinSNRDB: codec.Some(-14.0), ItemSeq: 1}
	testkit.Must(c.Report(ctx, user))
	user.Cell, user.SignalDBm, user.ItemSeq = "south", codec.Some(-92.0), 2
	e, err := c.Handover(ctx, "north", user)
	fmt.Println(e.Kind, e.Cell, e.Bin, err)
	// Output: assigned south 0 <nil>
}

func ExampleClient_SetRules() {
	conn, stop := testkit.Example(config.MobileRules())
	defer stop()
	c := testkit.Must(client.New(conn, "pack"))
	defer c.Close()

	before, after, err := c.SetRules(context.Background(), func(r *config.Rules) { r.MaxBins = 20 })
	fmt.Println(before.Differences(after), err)
	// Output: [{max-bins 0 20}] <nil>
}
