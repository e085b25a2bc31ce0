package fit_test

import (
	"flag"
	"maps"
	"math"
	"os"
	"slices"
	"testing"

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

// blocked stands for no bin at all.
const blocked = -1

type modelItem struct {
	id   string
	w, f int
}

type modelCell struct {
	bins   [][]modelItem
	active int // bin number + 1
	buffer []modelBin
	closed int // the first number that takes no new item; 0 is none
}

// modelBin sums up a non-empty bin.
type modelBin struct{ number, load, limit int }

func (b modelBin) room(it modelItem) int { return min(b.limit, it.f) - b.load - it.w }

// used returns the non-empty bins, in a buffer that the next call reuses.
func (c *modelCell) used() []modelBin {
	used := c.buffer[:0]
	for number, items := range c.bins {
		b := modelBin{number, 0, math.MaxInt}
		for _, it := range items {
			b.load, b.limit = b.load+it.w, min(b.limit, it.f)
		}
		if len(items) > 0 {
			used = append(used, b)
		}
	}
	c.buffer = used
	return used
}

// choose returns the bins that the contract allows. That is one, unless least
// waste meets costs that are too close for floats to tell apart.
func (c *modelCell) choose(policy fit.Policy, it modelItem, maxBins int) []int {
	if policy == fit.Spread && maxBins > 0 {
		return c.spread(blocked, it, maxBins, 0)
	} else if policy == fit.Spread {
		policy = fit.LeastWaste
	}
	used := c.used()
	var fitting []modelBin
	for _, b := range used {
		if b.room(it) >= 0 && !c.isClosed(b.number) {
			fitting = append(fitting, b)
		}
	}
	fresh := slices.IndexFunc(append(c.bins, nil), func(bin []modelItem) bool { return len(bin) == 0 })
	otherwise := []int{fresh}
	switch {
	case maxBins == 0, c.closed == 0 && len(used) < maxBins, fresh < c.closed:
	case len(fitting) == 0:
		return []int{blocked}
	case policy == fit.LeastWaste:
		otherwise, _ = cheapest(candidates(fitting, len(used), it), it, 0)
	default:
		otherwise = []int{fitting[0].number}
	}
	if policy == fit.LeastWaste {
		return leastWaste(used, fitting, it, otherwise)
	}
	best, bestCost := otherwise, math.MaxInt
	for _, b := range fitting {
		if cost, allowed := c.cost(policy, it, b, len(used)); allowed && cost < bestCost {
			best, bestCost = []int{b.number}, cost
		}
	}
	return best
}

func (c *modelCell) isClosed(number int) bool { return c.closed > 0 && number >= c.closed }

// better returns the bins that an item may end in which was taken out of its own, and still fits that.
func (c *modelCell) better(own int, it modelItem, gain float64) []int {
	potential := func(load, limit, items int) float64 {
		if items == 0 {
			return 0
		}
		u := float64(load) / float64(limit)
		return u + math.Pow(u, 8)/5 + 2 - 1/float64(items)
	}
	costs, used := map[int]float64{own: potential(it.w, it.f, 1) - gain}, c.used()
	cost := func(b modelBin) float64 {
		n := len(c.bins[b.number])
		return potential(b.load+it.w, min(b.limit, it.f), n+1) - potential(b.load, b.limit, n)
	}
	isShut := func(b modelBin) bool { return b.room(it) < 0 || c.isClosed(b.number) }
	fitting := slices.DeleteFunc(slices.Clone(used), isShut)
	for _, b := range candidates(fitting, len(used), it) {
		costs[b.number] = cost(b)
	}
	if i := slices.IndexFunc(used, func(b modelBin) bool { return b.number == own }); i >= 0 {
		costs[own] = cost(used[i]) - gain
	}
	return nearlyCheapest(costs)
}

// spread returns the bins that spread allows an item, which may stay in its own unless that is blocked.
func (c *modelCell) spread(own int, it modelItem, maxBins int, gain float64) []int {
	used := c.used()
	open := slices.DeleteFunc(slices.Clone(used), func(b modelBin) bool { return c.isClosed(b.number) })
	empty := maxBins - len(open)
	if own != blocked && len(c.bins[own]) == 0 {
		empty--
	}
	potential := func(load, limit, items int) float64 {
		if items == 0 {
			return 0
		}
		u := float64(load) / float64(limit)
		return 0.35 * (u + 2*u*u*u + float64(min(2, max(0, 2-empty)))*(2-1/float64(items)))
	}
	cost := func(b modelBin) float64 {
		n := len(c.bins[b.number])
		return potential(b.load+it.w, min(b.limit, it.f), n+1) - potential(b.load, b.limit, n)
	}
	costs := map[int]float64{}
	for _, b := range candidates(slices.DeleteFunc(open, func(b modelBin) bool { return b.room(it) < 0 }), len(used), it) {
		costs[b.number] = cost(b)
	}
	if empty > 2 || (empty > 0 && len(costs) == 0 && own == blocked) {
		costs[slices.IndexFunc(append(c.bins, nil), func(bin []modelItem) bool { return len(bin) == 0 })] = potential(it.w,
			it.f, 1)
	}
	if i := slices.IndexFunc(used, func(b modelBin) bool { return b.number == own }); i >= 0 {
		costs[own] = cost(used[i]) - gain
	} else if own != blocked {
		costs[own] = potential(it.w, it.f, 1) - gain
	}
	if len(costs) == 0 {
		return []int{blocked}
	}
	return nearlyCheapest(costs)
}

func nearlyCheapest(costs map[int]float64) (allowed []int) {
	least := slices.Min(slices.Collect(maps.Values(costs)))
	for number, cost := range costs {
		if cost < least+closeCosts {
			allowed = append(allowed, number)
		}
	}
	return allowed
}

func (c *modelCell) cost(policy fit.Policy, it modelItem, b modelBin, used int) (cost int, allowed bool) {
	switch policy {
	case fit.NextFit:
		return 0, b.number+1 == c.active
	case fit.BestFit:
		return b.room(it), true
	case fit.SameFragility:
		return 0, b.limit == it.f
	case fit.RefinedFit:
		scale, f, l := math.Sqrt(float64(used+1)), float64(it.f)/unit, float64(b.limit)/unit
		if b.limit <= it.f {
			return it.f - b.limit, l*(1+0.8/scale) >= f
		}
		return 1<<30 + b.limit, l <= f*(1+0.4/scale)
	default:
		return 0, true
	}
}

// closeCosts is far above the rounding of a cost, and far below any real difference.
const closeCosts = 1e-9

func leastWaste(used, fitting []modelBin, it modelItem, otherwise []int) (allowed []int) {
	idle, n := 0.0, float64(len(used)+1)
	for _, b := range used {
		idle += 1 - float64(b.load)/float64(b.limit)
	}
	tau := 0.8 / math.Sqrt(n) * (4*idle + 1) / n
	best, cost := cheapest(candidates(fitting, len(used), it), it, tau/4)
	if cost < tau+closeCosts {
		allowed = best
	}
	if cost > tau-closeCosts {
		allowed = append(allowed, otherwise...)
	}
	return allowed
}

// candidates are all the fitting bins of up to 64, or else the four nearest in limit on each side.
func candidates(fitting []modelBin, used int, it modelItem) (near []modelBin) {
	if used <= 64 {
		return fitting
	}
	distance := func(b modelBin) int { return max(b.limit-it.f, it.f-b.limit) }
	taken := map[bool]int{}
	for _, b := range slices.SortedStableFunc(slices.Values(fitting),
		func(a, b modelBin) int { return distance(a) - distance(b) }) {
		taken[b.limit > it.f]++
		if taken[b.limit > it.f] <= 4 {
			near = append(near, b)
		}
	}
	return near
}

func cheapest(bins []modelBin, it modelItem, roomPrice float64) (numbers []int, least float64) {
	cost := func(b modelBin) float64 {
		w, f, load, m, lowered := float64(it.w), float64(it.f), float64(b.load), float64(b.limit), float64(min(b.limit, it.f))
		return (w/lowered - w/f) + (load/lowered - load/m) + roomPrice*(1-(load+w)/lowered)
	}
	least = math.Inf(1)
	for _, b := range bins {
		least = min(least, cost(b))
	}
	for _, b := range bins {
		if cost(b) < least+closeCosts {
			numbers = append(numbers, b.number)
		}
	}
	return numbers, least
}

func (c *modelCell) put(number int, it modelItem) {
	if number == len(c.bins) {
		c.bins = append(c.bins, nil)
	}
	c.bins[number] = append(c.bins[number], it)
}

func (c *modelCell) take(number int, id string) modelItem {
	i := slices.IndexFunc(c.bins[number], func(it modelItem) bool { return it.id == id })
	it := c.bins[number][i]
	c.bins[number] = slices.Delete(c.bins[number], i, i+1)
	return it
}
