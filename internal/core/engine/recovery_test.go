package engine_test

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"math"
	"os"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/core/frame"
	"github.com/fragpack/fragpack/internal/testkit"
)

func TestMain(m *testing.M) {
	// A fixed seed, unless -rapid.seed names another.
	if err := flag.Set("rapid.seed", "1"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

// crashing is a class that goes through the stored formats as a worker's does.
type crashing struct {
	rules    config.Rules
	class    *engine.Class
	frames   [][]byte
	log      []codec.Event
	position core.Position // of the latest event's commit
	snapshot *frame.Snapshot
}

var errCrash = errors.New("the worker crashes")

// answer reads all the frames, and crashes after some events. It reports whether it reached the end.
func (c *crashing) answer(t *rapid.T, events int) bool {
	for _, data := range c.frames {
		requests, err := new(frame.NewDecoder(data)).Next(make([]frame.Request, 100))
		err = cmp.Or(err, c.class.Answer(requests, func(e *codec.Event) error {
			if events == 0 {
				return errCrash
			}
			events--
			c.log, c.position = append(c.log, *e), c.class.Position
			return nil
		}))
		if errors.Is(err, errCrash) {
			return false
		} else if err != nil {
			t.Fatal(err)
		}
	}
	return true
}

func (c *crashing) takeSnapshot() {
	c.snapshot = frame.NewSnapshot(frame.Point{Seq: c.class.Seq}, 200)
	c.class.Packing.StartScan(c.snapshot.Add)
	c.class.Packing.ContinueScan(math.MaxInt)
}

func (c *crashing) recover() error {
	c.class = engine.NewClass(0, c.rules)
	for i, chunk := range c.snapshot.Chunks() {
		items, err := frame.ReadChunk(chunk, c.snapshot.Point, i, nil)
		if err := cmp.Or(err, c.class.Restore(items)); err != nil {
			return err
		}
	}
	var payload codec.Encoder
	for _, e := range c.log[c.snapshot.Seq:] {
		payload.AddEvent(&e)
	}
	events, err := codec.DecodeEvents(nil, payload.Bytes())
	c.class.Seq, c.class.Position = c.snapshot.Seq, c.position
	return cmp.Or(err, c.class.Replay(events))
}

func drawRequest(t *rapid.T) codec.Record {
	r := codec.Request{
		Op: rapid.SampledFrom([]codec.Op{codec.Assign, codec.Assign, codec.Update, codec.Release}).Draw(t, "op"),
		ID: fmt.Sprint(rapid.IntRange(0, 15).Draw(t, "id")), Cell: rapid.SampledFrom([]string{"", "north"}).Draw(t, "cell"),
		W: rapid.SampledFrom([]float64{0.1, 0.2, 0.3}).Draw(t, "w"),
		F: rapid.SampledFrom([]float64{0.3, 0.6, 0.7}).Draw(t, "f"),
	}
	if budget := rapid.IntRange(-12, 3).Draw(t, "max bins"); budget >= 0 {
		r.MaxBins = codec.Some(budget)
	}
	return codec.Record{Request: r}
}

// The crashes also strike between the expiries that one request sets off.
func TestCrashesSnapshotsAndTicksChangeNoEvent(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rules := testkit.CellRules(5 * time.Millisecond)
		rules.ClassCount, rules.MaxBins, rules.Policy = 1, 3, rapid.SampledFrom(fit.Policies()).Draw(t, "policy")
		calm, classifier := testkit.Must(engine.NewLocal(rules)), testkit.Must(engine.NewClassifier(rules))
		c := &crashing{rules: rules, class: engine.NewClass(0, rules)}
		c.takeSnapshot()
		var want []codec.Event
		at := core.Position{Stamp: 1e18}
		for range rapid.IntRange(1, 40).Draw(t, "arrivals") {
			at = core.Position{Stamp: at.Stamp + rapid.Int64Range(0, 4e6).Draw(t, "nanoseconds"), Arrival: at.Arrival + 1}
			calm.Expire(at, func(e codec.Event) { want = append(want, e) })
			var b frame.Builder
			b.Reset(core.Position{})
			requests := rapid.SliceOfN(rapid.Custom(drawRequest), 0, 12).Draw(t, "requests")
			if len(requests) == 0 {
				b.AddTick(at)
			}
			for _, r := range requests {
				want = append(want, calm.Decide(at, r))
				classifier.Classify(&r)
				b.Add(at, &r)
				at.Index++
			}
			c.frames = append(c.frames, b.Bytes())
			for !c.answer(t, rapid.IntRange(1, 20).Draw(t, "events until a crash")) {
				if err := c.recover(); err != nil {
					t.Fatal(err)
				}
			}
			if rapid.Bool().Draw(t, "snapshot") {
				c.takeSnapshot()
			}
		}
		if err := (testkit.History{0: c.log}).Differs(testkit.History{0: want}); err != nil {
			t.Fatal(err)
		}
	})
}
