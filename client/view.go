package client

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/cenkalti/backoff/v4"
	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/internal/broker/bus"
)

// ViewOptions says which items a [View] holds.
type ViewOptions struct {
	Classes classes.Set // all, if it is the zero Set
	Cells   []string    // up to 100; all, if there are none
	// OnChange, if set, hears of every change, starting with each item that is live
	// at first. After a repair it hears only of the differences. It is called from one
	// goroutine at a time, and may read the view, which waits for it to return.
	OnChange func(Change)
}

// View is a table of the live items that keeps itself up to date. If it misses
// events, or the bus loses some, it reads the live items again. It is safe for
// concurrent use.
type View struct {
	client  *Client
	options ViewOptions
	stop    context.CancelFunc
	done    chan struct{}

	mu    sync.RWMutex
	table *table
	err   error
}

// View returns a view once it holds the present. It must be closed. The context
// covers only the start.
func (c *Client) View(ctx context.Context, options ViewOptions) (*View, error) {
	v := &View{client: c, options: options, table: newTable(), done: make(chan struct{})}
	events, err := v.load(ctx)
	if err != nil {
		return nil, err
	}
	ctx, v.stop = context.WithCancel(c.life)
	go v.run(ctx, events)
	return v, nil
}

// load replaces the table with the present, and returns the consumer of what follows.
func (v *View) load(ctx context.Context) (*Consumer, error) {
	events, err := v.client.Consume(ctx, ConsumerOptions{
		Classes: v.options.Classes, Cells: v.options.Cells, WithState: true,
	})
	if err != nil {
		return nil, err
	}
	fresh := newTable()
	for events.state.pending() {
		if err := events.fetchState(ctx); err != nil {
			events.Stop()
			return nil, err
		}
		for events.Buffered() > 0 {
			fresh.apply(new(events.take()))
		}
		if len(events.notices) > 0 {
			events.Stop()
			return nil, events.notices[0].err
		}
	}
	v.mu.Lock()
	old := v.table
	v.table, v.err = fresh, nil
	v.mu.Unlock()
	if v.options.OnChange != nil {
		fresh.changesFrom(old, v.options.OnChange)
	}
	return events, nil
}

func (v *View) run(ctx context.Context, events *Consumer) {
	defer close(v.done)
	defer v.setErr(ErrClosed)
	for {
		v.setErr(v.follow(ctx, events))
		err := bus.Retry(ctx, func() (err error) {
			events, err = v.load(ctx)
			v.setErr(err)
			if err != nil && v.client.bus.Conn.IsClosed() {
				return backoff.Permanent(err)
			}
			return err
		})
		if err != nil {
			return
		}
	}
}

// follow applies events until any may have been missed.
func (v *View) follow(ctx context.Context, events *Consumer) error {
	defer events.Stop()
	var watching sync.WaitGroup
	defer watching.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	reader := events.reader // which Next replaces only with an error
	watching.Go(func() { reader.WatchFreshness(ctx, v.setErr) })
	for {
		e, err := events.Next(ctx)
		if err != nil {
			return err
		}
		v.mu.Lock()
		change, changed := v.table.apply(&e)
		v.mu.Unlock()
		if changed && v.options.OnChange != nil {
			v.options.OnChange(change)
		}
	}
}

func (v *View) setErr(err error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.err = err
}

// Err returns nil while the view follows the events, and otherwise why it is out
// of date. It says so within 5 s, also if its server is cut off from the cluster. It then keeps
// what it had, and goes on trying unless it is closed.
func (v *View) Err() error {
	v.mu.RLock()
	defer v.mu.RUnlock()
	if v.err == nil && !v.client.bus.Conn.IsConnected() {
		return nats.ErrDisconnected
	}
	return v.err
}

// Item returns a live item. When classifying by fragility an id may be live in
// several classes; this is one of them, and [View.Cell] has them all.
func (v *View) Item(cell, id string) (Item, bool) {
	v.mu.RLock()
	defer v.mu.RUnlock()
	if items := v.table.cells[cell][id]; len(items) > 0 {
		return items[0], true
	}
	return Item{}, false
}

// Cell returns a cell's live items, by class, bin and id.
func (v *View) Cell(cell string) (items []Item) {
	v.mu.RLock()
	for _, some := range v.table.cells[cell] {
		items = append(items, some...)
	}
	v.mu.RUnlock()
	slices.SortFunc(items, func(a, b Item) int { return cmp.Or(a.Class-b.Class, a.Bin-b.Bin, cmp.Compare(a.ID, b.ID)) })
	return items
}

// Cells returns the cells that have a live item, in order.
func (v *View) Cells() []string {
	v.mu.RLock()
	defer v.mu.RUnlock()
	return slices.Sorted(maps.Keys(v.table.cells))
}

// Len returns the number of live items.
func (v *View) Len() int {
	v.mu.RLock()
	defer v.mu.RUnlock()
	return v.table.count
}

// Close stops the view, and waits for that. So OnChange must not call it.
func (v *View) Close() {
	v.stop()
	<-v.done
}
