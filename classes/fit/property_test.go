package fit_test

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/fragpack/fragpack/classes/fit"
)

// pair keeps a packer and the model in step.
type pair struct {
	policy fit.Policy
	packer *fit.Packer
	cells  map[string]*modelCell
	live   []fit.Placement // in the order of their latest renewals

	maxBins       int // for the next requests
	closes, moves bool
	ttl, now      int64 // no ttl is 0
	requests      uint64
	deadlines     map[string]int64 // by id, which is unique here
}

func newPair(policy fit.Policy) *pair {
	return &pair{
		policy: policy, packer: fit.New(policy, 1<<20),
		cells: map[string]*modelCell{"": {}, "north": {}}, deadlines: map[string]int64{},
	}
}

func (p *pair) options() fit.Terms {
	p.requests++
	options := fit.Terms{MaxBins: p.maxBins, Closes: p.closes, Moves: p.moves, MoveGain: moveGain}
	for _, c := range p.cells {
		c.closed = map[bool]int{true: p.maxBins}[p.closes]
	}
	if p.ttl > 0 {
		options.Expiry = fit.Expiry{Deadline: p.now + p.ttl, Order: p.requests}
	}
	return options
}

const moveGain = 0.05

func (p *pair) renew(pl fit.Placement) {
	if _, known := p.deadlines[pl.ID]; known {
		p.live = slices.DeleteFunc(p.live, func(other fit.Placement) bool { return other.ID == pl.ID })
	}
	p.live = append(p.live, pl)
	p.deadlines[pl.ID] = p.now + p.ttl
}

func decimal(cell string, it modelItem) fit.Item {
	return fit.Item{Cell: cell, ID: it.id, W: float64(it.w) / unit, F: float64(it.f) / unit}
}

func checkChoice(item fit.Item, bin int, err error, want []int) error {
	if errors.Is(err, fit.ErrBlocked) {
		bin, err = blocked, nil
	}
	if err != nil || !slices.Contains(want, bin) {
		return errors.Join(fmt.Errorf("%+v gives bin %d; want one of %v", item, bin, want), err)
	}
	return nil
}

func (p *pair) assign(cell string, it modelItem) error {
	c, item := p.cells[cell], decimal(cell, it)
	bin, repeat, err := p.packer.AssignOn(p.options(), item)
	if repeat {
		return fmt.Errorf("%+v is taken for a repeat", item)
	}
	if wrong := checkChoice(item, bin, err, c.choose(p.policy, it, p.maxBins)); wrong != nil || err != nil {
		return wrong
	}
	c.put(bin, it)
	c.active = bin + 1
	p.renew(fit.Placement{Item: item, Bin: bin})
	return nil
}

func (p *pair) update(i, w, f int) error {
	was := p.live[i]
	c, it := p.cells[was.Cell], modelItem{was.ID, w, f}
	old, item, want := c.take(was.Bin, was.ID), decimal(was.Cell, it), []int{was.Bin}
	bin, from, err := p.packer.Update(p.options(), item)
	switch elsewhere := c.choose(p.policy, it, p.maxBins); {
	case slices.ContainsFunc(c.used(), func(b modelBin) bool { return b.number == was.Bin && b.room(it) < 0 }),
		c.isClosed(was.Bin) && elsewhere[0] != blocked:
		want = elsewhere
	case p.moves && !c.isClosed(was.Bin) && p.policy == fit.Spread && p.maxBins > 0:
		want = c.spread(was.Bin, it, p.maxBins, moveGain)
	case p.moves && !c.isClosed(was.Bin):
		want = c.better(was.Bin, it, moveGain)
	}
	if wrong := checkChoice(item, bin, err, want); wrong != nil || err != nil {
		c.put(was.Bin, old)
		return wrong
	}
	if from != was.Bin {
		return fmt.Errorf("%+v comes from bin %d", was, from)
	}
	c.put(bin, it)
	if bin != from {
		c.active = bin + 1
	}
	p.renew(fit.Placement{Item: item, Bin: bin})
	return nil
}

func (p *pair) repeat(i int) error {
	pl := p.live[i]
	changed := pl.Item
	changed.W /= 2
	if _, _, err := p.packer.AssignOn(p.options(), changed); !errors.Is(err, fit.ErrIDInUse) {
		return fmt.Errorf("a changed repeat of %+v gives %w", pl, err)
	}
	if bin, repeat, err := p.packer.AssignOn(p.options(), pl.Item); bin != pl.Bin || !repeat || err != nil {
		return fmt.Errorf("a repeat of %+v gives %d, %t, %w", pl, bin, repeat, err)
	}
	p.renew(pl)
	return nil
}

// forget takes an item out of the model alone.
func (p *pair) forget(i int) fit.Placement {
	pl, c := p.live[i], p.cells[p.live[i].Cell]
	p.live = slices.Delete(p.live, i, i+1)
	c.take(pl.Bin, pl.ID)
	if len(c.bins[pl.Bin]) == 0 && c.active == pl.Bin+1 {
		c.active = 0
	}
	return pl
}

func (p *pair) release(i int) error {
	pl := p.forget(i)
	p.packer.Prefetch([]fit.Item{pl.Item, {Cell: "north", ID: pl.ID}, {Cell: "nowhere"}})
	got, _ := p.packer.Release(pl.Cell, pl.ID)
	_, _, err := p.packer.Update(p.options(), pl.Item)
	if _, again := p.packer.Release(pl.Cell, pl.ID); got != pl || again || !errors.Is(err, fit.ErrNotLive) {
		return fmt.Errorf("releasing %+v gives %+v, and then %t and %w", pl, got, again, err)
	}
	return nil
}

func (p *pair) wait(time int64) error {
	p.now += time
	for {
		var want fit.Placement
		if i := slices.IndexFunc(p.live, p.expiresFirst); p.ttl > 0 && i >= 0 && p.deadlines[p.live[i].ID] < p.now {
			want = p.forget(i)
		}
		got, expired := p.packer.Expire(p.now)
		if got != want {
			return fmt.Errorf("at %d, %+v expires; want %+v", p.now, got, want)
		}
		if !expired {
			return nil
		}
	}
}

func (p *pair) expiresFirst(pl fit.Placement) bool {
	isEarlier := func(other fit.Placement) bool { return p.deadlines[other.ID] < p.deadlines[pl.ID] }
	return !slices.ContainsFunc(p.live, isEarlier)
}

// recover swaps the packer for one rebuilt from a scan, during which the old one is disturbed.
func (p *pair) recover(disturb func(old *fit.Packer)) (err error) {
	fresh := fit.New(p.policy, 1<<20)
	p.packer.StartScan(func(s fit.Saved) {
		err = errors.Join(err,
			fresh.Restore(fit.Placement{Item: fit.Item{Cell: s.Cell, ID: string(s.ID), W: s.W, F: s.F}, Bin: s.Bin}, s.Active))
		fresh.Renew(s.Cell, string(s.ID), s.Expiry)
	})
	before := p.packer.Stats()
	disturb(p.packer)
	for !p.packer.ContinueScan(3) {
		disturb(p.packer)
	}
	p.packer = fresh
	if fresh.Stats() != before {
		return fmt.Errorf("a scan of %+v restores %+v", before, fresh.Stats())
	}
	return err
}

// disturb makes one change to a packer that the model does not follow.
func (p *pair) disturb(t *rapid.T, old *fit.Packer) {
	item := fit.Item{ID: fmt.Sprint("late-", p.requests), W: 1, F: 1}
	if len(p.live) > 0 && rapid.Bool().Draw(t, "live") {
		item = rapid.SampledFrom(p.live).Draw(t, "disturbed").Item
	}
	// A refusal is as good a disturbance as any.
	switch options := p.options(); rapid.IntRange(0, 3).Draw(t, "disturbance") {
	case 0:
		old.Release(item.Cell, item.ID)
	case 1:
		_, _, _ = old.AssignOn(options, item)
	case 2:
		item.W = item.F
		_, _, _ = old.Update(options, item)
	default:
		old.Expire(math.MaxInt64)
	}
}

func TestPackersEqualTheModel(t *testing.T) {
	for _, policy := range fit.Policies() {
		t.Run(string(policy), rapid.MakeCheck(func(t *rapid.T) {
			p := newPair(policy)
			p.ttl = rapid.SampledFrom([]int64{0, 5}).Draw(t, "ttl")
			check := func(err error) {
				if err != nil {
					t.Fatal(err)
				}
			}
			someLive := func() int {
				if len(p.live) == 0 {
					t.Skip()
				}
				return rapid.IntRange(0, len(p.live)-1).Draw(t, "item")
			}
			// Tenths, so that exact fits and ties are common.
			w := func() int { return 100 * rapid.IntRange(1, 5).Draw(t, "w") }
			f := func() int { return 100 * rapid.IntRange(5, 12).Draw(t, "f") }
			assign := func(t *rapid.T) {
				for range rapid.IntRange(1, 4).Draw(t, "arrivals") {
					id := fmt.Sprint(p.requests, strings.Repeat("x", rapid.SampledFrom([]int{0, 23, 40, 200}).Draw(t, "padding")))
					check(p.assign(rapid.SampledFrom([]string{"", "north"}).Draw(t, "cell"), modelItem{id, w(), f()}))
				}
			}
			t.Repeat(map[string]func(*rapid.T){
				"assign": assign, "assign too": assign,
				"budget": func(t *rapid.T) { p.maxBins = rapid.IntRange(0, 5).Draw(t, "max bins") },
				"rules": func(t *rapid.T) {
					p.closes, p.moves = rapid.Bool().Draw(t, "closes"), rapid.Bool().Draw(t, "moves")
					p.policy = rapid.SampledFrom([]fit.Policy{policy, fit.BestFit}).Draw(t, "policy")
					p.packer.Reconfigure(p.policy, 1<<20)
					p.ttl = min(p.ttl, 1) * rapid.Int64Range(1, 12).Draw(t, "ttl")
				},
				"update":  func(*rapid.T) { check(p.update(someLive(), w(), f())) },
				"repeat":  func(*rapid.T) { check(p.repeat(someLive())) },
				"release": func(*rapid.T) { check(p.release(someLive())) },
				"wait":    func(t *rapid.T) { check(p.wait(rapid.Int64Range(0, 4).Draw(t, "time"))) },
				"recover": func(t *rapid.T) { check(p.recover(func(old *fit.Packer) { p.disturb(t, old) })) },
			})
		}))
	}
}

// A few bins go through so many states that their staircases fill with stale steps.
func TestFirstFitEqualsTheModelThroughLongChurn(t *testing.T) {
	p, random := newPair(fit.FirstFit), rand.New(rand.NewPCG(1, 2))
	for step := range 10_000 {
		f := 1e6 + random.IntN(1e6)
		err := p.assign("", modelItem{fmt.Sprint(step), f/2 + 1 - step/5000*random.IntN(5000), f})
		if err == nil && len(p.live) > 100 {
			err = p.release(random.IntN(len(p.live)))
		}
		if err != nil {
			t.Fatalf("step %d: %v", step, err)
		}
	}
}

// These runs are long enough to grow the indexes several levels deep.
func TestPackersEqualTheModelOverManyBins(t *testing.T) {
	shapes := map[string]func(*rand.Rand) (w, f int){
		"mixed":       func(r *rand.Rand) (int, int) { return 1 + r.IntN(900), 1000 + r.IntN(1000) },
		"narrow band": func(r *rand.Rand) (int, int) { return 480 + r.IntN(60), 1000 + r.IntN(40) },
		"fine staircase": func(r *rand.Rand) (int, int) {
			f := 1e6 + r.IntN(1e6)
			return f/2 + 1 - r.IntN(10)/9*r.IntN(2000), f
		},
		"staircase": func(r *rand.Rand) (int, int) { f := 1000 + r.IntN(1000); return f/2 + r.IntN(4), f },
	}
	for _, policy := range fit.Policies() {
		for name, shape := range shapes {
			t.Run(string(policy)+"/"+name, func(t *testing.T) {
				p, random := newPair(policy), rand.New(rand.NewPCG(1, 2))
				for step := range 5000 {
					var err error
					switch w, f := shape(random); {
					case step == 3000:
						err = p.recover(func(*fit.Packer) {})
					case step == 2500, step == 4500:
						p.moves, p.closes = true, step > 4000
					case step == 4000:
						p.maxBins = p.packer.Stats().Bins * 9 / 10
					case step > 1500 && random.IntN(4) == 0:
						err = p.update(random.IntN(len(p.live)), w, f)
					case step > 1500 && random.IntN(2) == 0:
						err = p.release(random.IntN(len(p.live)))
					default:
						err = p.assign("", modelItem{fmt.Sprint(step), w, f})
					}
					if err != nil {
						t.Fatalf("step %d: %v", step, err)
					}
				}
			})
		}
	}
}

// The packer searches a cell in one of two ways, by how many bins it has ever had.
func TestLeastWasteEqualsTheModelInACellThatHasShrunk(t *testing.T) {
	p, random := newPair(fit.LeastWaste), rand.New(rand.NewPCG(1, 2))
	for step := range 3000 {
		err := p.assign("", modelItem{fmt.Sprint(step), 1 + random.IntN(600), 1000 + random.IntN(3000)})
		for err == nil && step > 600 && len(p.live) > 150 {
			err = p.release(random.IntN(len(p.live)))
		}
		if err != nil {
			t.Fatalf("step %d: %v", step, err)
		}
	}
}
