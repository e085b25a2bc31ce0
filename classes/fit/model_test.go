package fit_test

import (
	"errors"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/fragpack/fragpack/classes/fit"
)

func TestMain(m *testing.M) {
	// A fixed seed, unless -rapid.seed names another.
	if err := flag.Set("rapid.seed", "1"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

// The model is the contract, written plainly and in whole numbers, so it is
// exact. The packer gets the same numbers as decimals: divided by unit.
const unit = 1000

type modelItem struct {
	id   string
	w, f int
}

type modelCell struct {
	bins   [][]modelItem
	active int // bin number + 1
}

func (c *modelCell) choose(policy fit.Policy, it modelItem) int {
	used, best, bestCost := 0, -1, math.MaxInt
	for _, bin := range c.bins {
		used += min(len(bin), 1)
	}
	for number, bin := range c.bins {
		load, limit := 0, math.MaxInt
		for _, other := range bin {
			load, limit = load+other.w, min(limit, other.f)
		}
		room := min(limit, it.f) - load - it.w
		if cost, allowed := c.cost(policy, it, number, limit, room, used); allowed && len(bin) > 0 && room >= 0 && cost < bestCost {
			best, bestCost = number, cost
		}
	}
	if best < 0 {
		best = slices.IndexFunc(append(c.bins, nil), func(bin []modelItem) bool { return len(bin) == 0 })
	}
	return best
}

func (c *modelCell) cost(policy fit.Policy, it modelItem, number, limit, room, used int) (cost int, allowed bool) {
	switch policy {
	case fit.NextFit:
		return 0, number+1 == c.active
	case fit.BestFit:
		return room, true
	case fit.SameFragility:
		return 0, limit == it.f
	case fit.RefinedFit:
		scale, f, l := math.Sqrt(float64(used+1)), float64(it.f)/unit, float64(limit)/unit
		if limit <= it.f {
			return it.f - limit, l*(1+0.8/scale) >= f
		}
		return 1<<30 + limit, l <= f*(1+0.4/scale)
	default:
		return 0, true
	}
}

// pair keeps a packer and the model in step.
type pair struct {
	policy fit.Policy
	packer *fit.Packer
	cells  map[string]*modelCell
	live   []fit.Placement
}

func newPair(policy fit.Policy) *pair {
	return &pair{policy: policy, packer: fit.New(policy, 1<<20), cells: map[string]*modelCell{"": {}, "north": {}}}
}

func (p *pair) assign(cell string, it modelItem) error {
	c, item := p.cells[cell], fit.Item{Cell: cell, ID: it.id, W: float64(it.w) / unit, F: float64(it.f) / unit}
	want := c.choose(p.policy, it)
	if want == len(c.bins) {
		c.bins = append(c.bins, nil)
	}
	c.bins[want], c.active, p.live = append(c.bins[want], it), want+1, append(p.live, fit.Placement{Item: item, Bin: want})
	if bin, repeat, err := p.packer.Assign(item); bin != want || repeat || err != nil {
		return fmt.Errorf("Assign(%+v) = %d, %t, %w; want bin %d", item, bin, repeat, err, want)
	}
	return nil
}

func (p *pair) repeat(i int) error {
	pl := p.live[i]
	if bin, repeat, err := p.packer.Assign(pl.Item); bin != pl.Bin || !repeat || err != nil {
		return fmt.Errorf("a repeat of %+v gives %d, %t, %w", pl, bin, repeat, err)
	}
	pl.W /= 2
	if _, _, err := p.packer.Assign(pl.Item); !errors.Is(err, fit.ErrIDInUse) {
		return fmt.Errorf("a changed repeat of %+v gives %w", pl, err)
	}
	return nil
}

func (p *pair) release(i int) error {
	pl, c := p.live[i], p.cells[p.live[i].Cell]
	p.live = slices.Delete(p.live, i, i+1)
	c.bins[pl.Bin] = slices.DeleteFunc(c.bins[pl.Bin], func(it modelItem) bool { return it.id == pl.ID })
	if len(c.bins[pl.Bin]) == 0 && c.active == pl.Bin+1 {
		c.active = 0
	}
	p.packer.Prefetch([]fit.Item{pl.Item, {Cell: "north", ID: pl.ID}, {Cell: "nowhere"}})
	got, _ := p.packer.Release(pl.Cell, pl.ID)
	if _, again := p.packer.Release(pl.Cell, pl.ID); got != pl || again {
		return fmt.Errorf("releasing %+v gives %+v, and then %t", pl, got, again)
	}
	return nil
}

// recover swaps the packer for one rebuilt from a scan, during which the old one is disturbed.
func (p *pair) recover(disturb func(old *fit.Packer)) (err error) {
	fresh := fit.New(p.policy, 1<<20)
	p.packer.StartScan(func(s fit.Saved) {
		err = errors.Join(err, fresh.Restore(fit.Placement{Item: fit.Item{Cell: s.Cell, ID: string(s.ID), W: s.W, F: s.F}, Bin: s.Bin}, s.Active))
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

func TestPackersEqualTheModel(t *testing.T) {
	for _, policy := range fit.Policies() {
		t.Run(string(policy), rapid.MakeCheck(func(t *rapid.T) {
			p, count := newPair(policy), 0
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
			assign := func(t *rapid.T) {
				count++
				f := 100 * rapid.IntRange(5, 12).Draw(t, "f") // tenths, so exact fits and ties are common
				id := fmt.Sprint(count, strings.Repeat("x", rapid.SampledFrom([]int{0, 23, 40, 200}).Draw(t, "padding")))
				check(p.assign(rapid.SampledFrom([]string{"", "north"}).Draw(t, "cell"), modelItem{id, 100 * rapid.IntRange(1, 5).Draw(t, "w"), f}))
			}
			t.Repeat(map[string]func(*rapid.T){
				"assign": assign, "assign too": assign,
				"repeat":  func(*rapid.T) { check(p.repeat(someLive())) },
				"release": func(*rapid.T) { check(p.release(someLive())) },
				"recover": func(t *rapid.T) {
					check(p.recover(func(old *fit.Packer) {
						count++
						if len(p.live) > 0 {
							gone := rapid.SampledFrom(p.live).Draw(t, "gone")
							old.Release(gone.Cell, gone.ID)
						}
						if count%2 == 0 {
							_, _, err := old.Assign(fit.Item{ID: fmt.Sprint("late-", count), W: 1, F: 1})
							check(err)
						}
					}))
				},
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
		"mixed":          func(r *rand.Rand) (int, int) { return 1 + r.IntN(900), 1000 + r.IntN(1000) },
		"narrow band":    func(r *rand.Rand) (int, int) { return 480 + r.IntN(60), 1000 + r.IntN(40) },
		"fine staircase": func(r *rand.Rand) (int, int) { f := 1e6 + r.IntN(1e6); return f/2 + 1 - r.IntN(10)/9*r.IntN(2000), f },
		"staircase":      func(r *rand.Rand) (int, int) { f := 1000 + r.IntN(1000); return f/2 + r.IntN(4), f },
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
