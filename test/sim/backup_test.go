package sim

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"sync"
	"testing"
	"time"

	"github.com/fragpack/fragpack/client"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/backup"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/inspect/audit"
	"github.com/fragpack/fragpack/internal/sink"
	"github.com/fragpack/fragpack/internal/testkit"
	"github.com/fragpack/fragpack/internal/worker"
)

func noProgress(string) {}

// backUp has an operator take a backup amid whatever else goes on, and try until that works.
func (w *world) backUp(f fault) (fix func()) {
	b := testkit.Must(bus.New(w.operators[operatorName(f)].conn, config.DefaultNamespace, ""))
	w.sending.Go(func() {
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		var file bytes.Buffer
		err := bus.Retry(ctx, func() error {
			s, err := store.Open(ctx, b)
			if err == nil {
				file.Reset()
				_, err = backup.Save(ctx, s, &file, noProgress)
			}
			return err
		})
		w.expect(err == nil, "no backup could be taken: %v", err)
		w.seen.Lock()
		defer w.seen.Unlock()
		w.backup = file.Bytes()
	})
	return func() {}
}

// copied is a restored namespace.
type copied struct {
	*bus.Bus
	*client.Client
	options backup.Options
}

// restore restores the backup under another name. The first tries are killed, each a little later.
func (w *world) restore(namespace string) (c copied, ok bool) {
	log := slog.New(slog.NewTextHandler(w.logs, nil))
	options, random := backup.Options{Log: log, Progress: noProgress}, w.random("restore")
	file := testkit.Must(backup.Check(bytes.NewReader(w.backup), noProgress))
	fix := w.link("restorer").suffer(trouble{delay: time.Millisecond})
	for life := between(random, time.Millisecond, 20*time.Millisecond); ; life *= 3 {
		w.connect("restorer")
		conn := w.conns[len(w.conns)-1]
		c.Bus = testkit.Must(bus.New(conn, namespace, ""))
		kill := time.AfterFunc(life, conn.Close)
		_, err := backup.Restore(context.Background(), c.Bus, file, options)
		if kill.Stop() && w.expect(err == nil || errors.Is(err, store.ErrOccupied), "a restore fails: %v", err) {
			break
		} else if !conn.IsClosed() {
			return c, false
		}
		time.Sleep(time.Second)
	}
	fix()
	c.Client, c.options = testkit.Must(client.New(c.Conn, namespace)), options
	w.clients = append(w.clients, c.Client)
	return c, true
}

// serve runs a worker until stop is called.
func (w *world) serve(c copied) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	serving := testkit.Must(worker.New(c.Conn, c.Namespace, config.DefaultWorker(), worker.Options{Logger: c.options.Log}))
	done := make(chan error)
	go func() { done <- serving.Run(ctx) }()
	return sync.OnceFunc(func() {
		cancel()
		w.expect(<-done == nil, "the restored namespace's worker has failed")
	})
}

// judgeBackup checks that each restored class has the items that it once had, and goes on above every seq.
func (w *world) judgeBackup(log testkit.History, lost map[codec.Event]bool) {
	if w.backup == nil {
		return
	}
	c, ok := w.restore("copy")
	if !ok {
		return
	}
	stop := w.serve(c)
	defer stop()
	ctx, cancel := context.WithTimeout(context.Background(), healing)
	defer cancel()
	mayDiffer, want, got := map[core.Class]bool{}, map[sink.Key]sink.Item{}, map[sink.Key]sink.Item{}
	for e := range lost { // the backup may have seen those
		mayDiffer[core.ClassNumbered(e.Class)] = true
	}
	view, err := c.View(ctx, client.ViewOptions{})
	if !w.expect(err == nil, "the restored namespace has no view: %v", err) {
		return
	}
	defer view.Close()
	time.Sleep(time.Second)
	stop() // so that nothing expires between the readings of the log and of the view
	events := testkit.Must(c.Consume(ctx, client.ConsumerOptions{FromStart: true, Until: time.Now().Add(time.Second)}))
	defer events.Stop()
	for e, err := range events.All(ctx) {
		if gap, isGap := errors.AsType[*client.GapError](err); isGap {
			class := core.ClassNumbered(gap.Class)
			w.expect(gap.Lost && gap.To > uint64(len(log[class])), "a restored class has the gap %+v", *gap)
			for _, e := range log[class][:min(gap.From-1, uint64(len(log[class])))] {
				follow(want, class, e)
			}
		} else if w.expect(err == nil && e.Cause == codec.Expired, "the restored namespace gives %+v, %v", e, err) {
			follow(want, core.ClassNumbered(e.Class), e)
		}
	}
	for _, cell := range view.Cells() {
		for _, it := range view.Cell(cell) {
			follow(got, core.Class(it.Class), codec.Event{Cell: cell, ID: it.ID, Bin: it.Bin, W: it.W, F: it.F})
		}
	}
	for _, items := range []map[sink.Key]sink.Item{want, got} {
		maps.DeleteFunc(items, func(key sink.Key, _ sink.Item) bool { return mayDiffer[key.Class] })
	}
	w.expect(maps.Equal(got, want), "the restored items are %v, not %v", got, want)
	report, err := audit.Run(ctx, testkit.Must(store.Open(ctx, c.Bus)), nil)
	w.expect(err == nil && report.Violations == 0, "verify fails after a restore: %v %q", err, report.Details)
	w.judgeRestoreInPlace(ctx, c, report.LiveItems)
}

// judgeRestoreInPlace takes a stopped namespace for a copy. Its classes must jump, and then outlast their worker.
func (w *world) judgeRestoreInPlace(ctx context.Context, c copied, items int) {
	outcome, err := backup.RestoreInPlace(ctx, c.Bus, c.options)
	w.expect(err == nil && outcome.Items == items, "a restore in place gives %d of %d items: %v", outcome.Items, items,
		err)
	last := outcome.Jump
	for n := range 2 {
		stop := w.serve(c)
		e, err := c.Assign(ctx, codec.Request{ID: fmt.Sprint("restored-", n), Cell: "cell-1", W: 1, F: 4})
		w.expect(e.Seq > last, "after a restore in place and %d restarts, a call gives %+v, %v", n, e, err)
		last = e.Seq
		stop()
	}
}

func TestNobodyExpiresForTheTimeOnTheShelf(t *testing.T) {
	const ttl = 20 * time.Second
	turnedOn := testkit.CellRules(0)
	for _, rules := range []config.Rules{testkit.CellRules(ttl), testkit.MobileRules(ttl), turnedOn} {
		p := quiet(fault{kind: backedUp, at: ttl / 2})
		p.rules = rules
		simulate(t, p, func(w *world) {
			w.call(w.station(0), user(1), patience)
			if rules == turnedOn {
				_, _, err := w.operators[operatorName(p.faults[0])].SetRules(context.Background(),
					func(r *config.Rules) { r.TTL = config.Duration(ttl) })
				w.expect(err == nil, "%v", err)
			}
			w.play()
			time.Sleep(3 * ttl)
			c, ok := w.restore("shelved")
			if !ok {
				return
			}
			defer w.serve(c)()
			live := func(after time.Duration) int {
				time.Sleep(after)
				view := testkit.Must(c.View(context.Background(), client.ViewOptions{}))
				defer view.Close()
				return view.Len()
			}
			got := fmt.Sprint(live(ttl/2-2*time.Second), live(ttl/2-2*time.Second))
			w.expect(got == "1 0", "with half of its ttl left, the user is live and then not: %s", got)
		})
	}
}
