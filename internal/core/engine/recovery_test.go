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
	commits  []core.Commit // one for each event
	snapshot *frame.Snapshot
}

var errCrash = errors.New("the worker crashes")

func (c *crashing) route(effective core.EffectiveRules, add func(*frame.Builder)) {
	var b frame.Builder
	b.Reset(core.Position{}, effective)
	add(&b)
	c.frames = append(c.frames, b.Bytes())
}

// answer reads all the frames, and crashes after some events. It reports whether it reached the end.
func (c *crashing) answer(t *rapid.T, events int) bool {
	for _, data := range c.frames {
		decoder := frame.NewDecoder(data)
		if !testkit.Must(frame.SpanOf(data)).Last.After(c.class.Position) {
			continue
		}
		requests, err := decoder.Next(make([]frame.Request, 1))
		err = cmp.Or(err, c.class.Adopt(decoder.Effective), c.class.Answer(requests, func(e *codec.Event) error {
			if isHalf := len(c.log) > 0 && c.log[len(c.log)-1].Cause == codec.Dropped; events <= 0 && !isHalf {
				return errCrash
			}
			events--
			commit := core.Commit{Position: c.class.Position, Effective: c.class.Effective(), Writer: "test"}
			c.log, c.commits = append(c.log, *e), append(c.commits, testkit.Must(core.ParseCommit(commit.Text())))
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
	c.snapshot = frame.NewSnapshot(frame.Point{Seq: c.class.Seq, Position: c.class.Position}, 200)
	for c.class.StartSnapshot(c.snapshot); c.class.Scanning(); {
		c.class.StepScan()
	}
}

func (c *crashing) recover() error {
	c.class = engine.NewClass(0, c.rules)
	c.class.Seq, c.class.Position = c.snapshot.Seq, c.snapshot.Position
	err := c.class.Adopt(c.snapshot.Effective)
	for i, chunk := range c.snapshot.Chunks() {
		items, readErr := frame.ReadChunk(chunk, c.snapshot.Point, i, nil)
		err = cmp.Or(err, readErr, c.class.Restore(items))
	}
	for i := c.snapshot.Seq; i < uint64(len(c.log)); i++ {
		var payload codec.Encoder
		payload.AddEvent(&c.log[i])
		events, decodeErr := codec.DecodeEvents(nil, payload.Bytes())
		err = cmp.Or(err, decodeErr, c.class.Adopt(c.commits[i].Effective), c.class.Replay(events))
		c.class.Position = c.commits[i].Position
	}
	return err
}

func drawRequest(t *rapid.T) codec.Request {
	ops := []codec.Op{codec.Assign, codec.Report, codec.Report, codec.Update, codec.Release}
	r := codec.Request{
		Op: rapid.SampledFrom(ops).Draw(t, "op"),
		ID: fmt.Sprint(rapid.IntRange(0, 9).Draw(t, "id")), Cell: rapid.SampledFrom([]string{"", "north"}).Draw(t, "cell"),
		W: rapid.SampledFrom([]float64{0.1, 0.2, 0.3, 0.4, 0.8}).Draw(t, "w"),
		F: rapid.SampledFrom([]float64{0.3, 0.6, 0.7}).Draw(t, "f"), ItemSeq: rapid.Uint64Range(0, 4).Draw(t, "number"),
		Ref: 1,
	}
	if draw := rapid.IntRange(-12, 3).Draw(t, "max bins"); draw >= 0 {
		r.MaxBins = codec.Some(draw)
	} else if draw == -1 {
		r.W, r.F = 0, 0
	}
	return r
}

func drawRules(t *rapid.T, before config.Rules) config.Rules {
	r := before
	r.Policy, r.MaxBins = rapid.SampledFrom(fit.Policies()).Draw(t, "policy"), rapid.IntRange(0, 4).Draw(t, "budget")
	r.TTL = config.Duration(rapid.SampledFrom([]time.Duration{0, 2 * time.Second, 9 * time.Second}).Draw(t, "ttl"))
	r.Mobile, r.PauseTTL = r.Mobile || rapid.Bool().Draw(t, "mobile"), rapid.Bool().Draw(t, "pause")
	r.MoveGain.On, r.MaxLiveItems = rapid.Bool().Draw(t, "moves"), rapid.SampledFrom([]int{99, 3}).Draw(t, "most items")
	r.DropLouder = r.Mobile && rapid.Bool().Draw(t, "drop louder")
	return r
}

// drawTick returns one of each kind, and keeps the latest rules.
func drawTick(t *rapid.T, at core.Position, latest *frame.Rules) frame.Tick {
	kinds := []frame.TickKind{frame.ClockTick, frame.Overdue, frame.NewRules}
	tick := frame.Tick{Kind: rapid.SampledFrom(kinds).Draw(t, "tick")}
	if tick.Kind == frame.NewRules {
		*latest = latest.Next(time.Unix(0, at.Stamp), drawRules(t, latest.Rules))
		tick.Rules = *latest
	} else if rapid.Bool().Draw(t, "names the class") {
		tick.Classes = []core.Class{0}
	}
	return tick
}

// The crashes also strike between the expiries that one request sets off. The calm class hears
// the time at every arrival, and the crashing one only when something is routed to it.
func TestCrashesSnapshotsAndTicksChangeNoEvent(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rules := testkit.CellRules(0)
		rules.ClassCount = 1
		rules = drawRules(t, rules)
		calm, router := testkit.Must(engine.NewLocal(rules)), testkit.Must(engine.NewRouter(rules, nil))
		c, want := &crashing{rules: rules, class: engine.NewClass(0, rules)}, testkit.History{}
		c.takeSnapshot()
		tell := func(_ core.Class, at core.Position) {
			c.route(router.Effective(0, at.Millis()), func(b *frame.Builder) { b.AddTick(at) })
		}
		at, latest := core.Position{Stamp: 1e18}, frame.Rules{Change: config.Change{Rules: rules}}
		for range rapid.IntRange(1, 60).Draw(t, "arrivals") {
			wait := rapid.SampledFrom([]time.Duration{0, time.Second, time.Second, 4 * time.Second, 31 * time.Second})
			at = core.Position{Stamp: at.Stamp + int64(wait.Draw(t, "wait")), Arrival: at.Arrival + 1}
			router.Advance(at.Millis())
			var payload codec.Encoder
			for _, r := range rapid.SliceOfN(rapid.Custom(drawRequest), 0, 12).Draw(t, "requests") {
				payload.AddRequest(&r)
			}
			if rapid.IntRange(0, 2).Draw(t, "is a tick") == 0 {
				tick := drawTick(t, at, &latest).Bytes()
				calm.Arrive(at, true, tick, want.Add)
				router.Tick(at, testkit.Must(frame.ReadTick(tick)), tell)
				payload.Reset()
			} else {
				calm.Arrive(at, false, payload.Bytes(), want.Add)
			}
			for _, r := range codec.DecodeRequests(nil, payload.Bytes()) {
				if router.Route(&r) == 0 {
					router.Open(0)
					c.route(router.Effective(0, at.Millis()), func(b *frame.Builder) { b.Add(at, &r) })
				}
				at.Index++
			}
			for !c.answer(t, rapid.IntRange(1, 20).Draw(t, "events until a crash")) {
				if err := c.recover(); err != nil {
					t.Fatal(err)
				}
			}
			if rapid.Bool().Draw(t, "snapshot") {
				c.takeSnapshot()
			}
		}
		at.Index = 99
		tell(0, at)
		c.answer(t, math.MaxInt)
		if err := (testkit.History{0: c.log}).Differs(testkit.History{0: want[0]}); err != nil {
			t.Fatal(err)
		}
	})
}
