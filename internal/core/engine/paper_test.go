package engine_test

import (
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/fragpack/fragpack/classes/fit"
	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/bound"
	"github.com/fragpack/fragpack/internal/core/engine"
	"github.com/fragpack/fragpack/internal/loadgen/workload"
	"github.com/fragpack/fragpack/internal/testkit"
)

// These tests follow Chan, Chin, Ye, Zhang and Zhang, claim by claim.

type item struct{ w, f float64 }

// locals saves working out the classes' bounds again for each instance.
var locals = map[string]*engine.Local{}

func newLocal(policy fit.Policy, r string) *engine.Local {
	key := string(policy) + r
	if locals[key] == nil {
		rules := testkit.Rules(r)
		rules.Policy, rules.MinFragility, rules.MaxFragility = policy, 1e-15, 1e15
		locals[key] = testkit.Must(engine.NewLocal(rules))
	}
	locals[key].Reset()
	return locals[key]
}

func decide(l *engine.Local, r codec.Request) codec.Event {
	return l.Decide(core.Position{}, codec.Record{Request: r})
}

// pack returns the bins and the classes that a policy uses.
func pack(policy fit.Policy, r string, items []item) (bins, classes int) {
	l, used := newLocal(policy, r), map[int]bool{}
	for i, it := range items {
		used[decide(l, codec.Request{ID: fmt.Sprint(i), W: it.w, F: it.f}).Class.Value] = true
	}
	return l.Bins(), len(used)
}

func itemsOf(w workload.Workload, err error) (items []item) {
	for err == nil {
		var r codec.Request
		r, _, err = w.Next()
		if err == nil {
			items = append(items, item{r.W, r.F})
		}
	}
	if !errors.Is(err, io.EOF) {
		panic(err)
	}
	return items
}

func feasible(items ...item) bool {
	load, limit := 0.0, math.Inf(1)
	for _, it := range items {
		load, limit = load+it.w, min(limit, it.f)
	}
	return load <= limit
}

// optimum tries every packing of a few items.
func optimum(items []item) int {
	fits, best := make([]bool, 1<<len(items)), make([]int, 1<<len(items))
	for set := 1; set < len(best); set++ {
		var members []item
		for i, it := range items {
			if set>>i&1 == 1 {
				members = append(members, it)
			}
		}
		fits[set], best[set] = feasible(members...), len(items)
		for bin := set; bin > 0; bin = (bin - 1) & set {
			if fits[bin] {
				best[set] = min(best[set], 1+best[set&^bin])
			}
		}
	}
	return best[len(best)-1]
}

func lowerBound(precision bound.Precision, items []item) int {
	tally := bound.New(precision)
	for _, it := range items {
		tally.Apply(&codec.Event{Kind: codec.Assigned, W: it.w, F: it.f})
	}
	return tally.Bins()
}

// instances yields seeded instances of n items, in 64ths so that sums are exact.
func instances(count, n int) (all [][]item) {
	random := rand.New(rand.NewPCG(uint64(n), 1))
	for range count {
		items, spread, heaviest := make([]item, n), 1+random.IntN(400), 1+random.IntN(64)
		for i := range items {
			items[i] = item{float64(1+random.IntN(heaviest)) / 64, float64(64+random.IntN(spread)) / 64}
		}
		all = append(all, items)
	}
	return all
}

func TestFigure1NextFitTakesThreeBinsWhereTwoSuffice(t *testing.T) {
	items := []item{{1, 4}, {2, 6}, {2, 6}, {2, 6}, {3, 6}}
	if bins, _ := pack(fit.NextFit, "inf", items); bins != 3 || optimum(items) != 2 {
		t.Errorf("%d bins against an optimum of %d, want 3 and 2", bins, optimum(items))
	}
}

// Every feasible move of any algorithm is tried against one round.
func TestTheorem1EveryLineOfPlayEndsAtTwiceTheOptimum(t *testing.T) {
	ends := 0
	var walk func(moves []int)
	walk = func(moves []int) {
		adversary := testkit.Must(workload.LowerBound("", 0.2, 1))
		var played []item
		var bins [][]item
		for _, bin := range moves {
			r, _, _ := adversary.Next()
			if bin == len(bins) {
				bins = append(bins, nil)
			}
			played, bins[bin] = append(played, item{r.W, r.F}), append(bins[bin], item{r.W, r.F})
			adversary.Observe(codec.Event{Bin: bin})
		}
		r, _, err := adversary.Next()
		if err != nil {
			ends++
			if len(bins) != 2*optimum(played) || adversary.Optimum() != optimum(played) {
				t.Errorf("moves %v take %d bins; the optimum is %d, and is claimed to be %d",
					moves, len(bins), optimum(played), adversary.Optimum())
			}
			return
		}
		for number, bin := range append(bins, nil) {
			if feasible(append(slices.Clone(bin), item{r.W, r.F})...) {
				walk(append(slices.Clone(moves), number))
			}
		}
	}
	walk(nil)
	if ends != 5 {
		t.Errorf("the game has %d ends, want the proof's 5 cases", ends)
	}
}

func TestTheorem1HoldsOverManyRoundsForEveryPolicy(t *testing.T) {
	for _, policy := range fit.Policies() {
		for _, r := range []string{"1.5", "4", "inf"} {
			l, adversary := newLocal(policy, r), testkit.Must(workload.LowerBound("", 1e-15, 1e15))
			for request, _, err := adversary.Next(); err == nil; request, _, err = adversary.Next() {
				adversary.Observe(decide(l, request))
			}
			if adversary.Optimum() < 20 || l.Bins() != 2*adversary.Optimum() {
				t.Errorf("%s, r=%s: %d bins against %d", policy, r, l.Bins(), adversary.Optimum())
			}
		}
	}
}

func TestTheorem1AsPrintedHasAHole(t *testing.T) {
	const e = 1.0 / 16
	if a3, a5, a6 := (item{e, 0.25 + e}), (item{e, 0.5 + e}), (item{0.25 - e, 0.25 + e}); !feasible(a3, a5, a6) {
		t.Error("the last item of case 2.2.1 does not fit the second bin")
	}
}

func TestLeastWasteEscapesTheorem2(t *testing.T) {
	if bins, _ := pack(fit.LeastWaste, "inf", itemsOf(workload.AnyFit("", 8, 100))); bins != 102 {
		t.Errorf("%d bins, want 102 against the optimum of 101", bins)
	}
}

func TestTheorem2AnyFitIsNoBetterThanK(t *testing.T) {
	items := itemsOf(workload.AnyFit("", 8, 100))
	first, _ := pack(fit.FirstFit, "inf", items)
	best, _ := pack(fit.BestFit, "inf", items)
	if byClass, _ := pack(fit.FirstFit, "2", items); first != 800 || best != 800 ||
		byClass != 101 || lowerBound(bound.Exact, items) != 101 {
		t.Errorf("first fit takes %d bins, best fit %d, and first fit with r=2 %d; want 800, 800 and 101",
			first, best, byClass)
	}
}

func TestLemma1NextFitComesNearTwiceR(t *testing.T) {
	if bins, _ := pack(fit.NextFit, "2", itemsOf(workload.NextFit("", 2, 100))); bins != 400 {
		t.Errorf("%d bins at r=2, want 400", bins)
	}
	for _, r := range []float64{1.05, 1.1, 1.25, 1.5, 1.75, 1.99, 2, 2.3, 3, 10} {
		adversary := testkit.Must(workload.NextFit("", r, 100))
		items := itemsOf(adversary, nil)
		bins, _ := pack(fit.NextFit, fmt.Sprint(r), items)
		if ratio := float64(bins) / float64(adversary.Optimum()); ratio < 0.9*2*r ||
			lowerBound(bound.Exact, items) != adversary.Optimum() {
			t.Errorf("r=%g: %d bins against an optimum of %d, whose bound is %d",
				r, bins, adversary.Optimum(), lowerBound(bound.Exact, items))
		}
	}
}

func TestLemma1AsPrintedDoesNotHurt(t *testing.T) {
	if bins, _ := pack(fit.NextFit, "2", slices.Repeat([]item{{0.5, 2}, {1.0 / 400, 1}}, 400)); bins != 101 {
		t.Errorf("%d bins, want the optimum of 101", bins)
	}
}

func TestLemma2NoPackingBeatsTheSumOfShares(t *testing.T) {
	for _, items := range instances(200, 9) {
		shares := 0.0
		for _, it := range items {
			shares += it.w / it.f
		}
		if coarse, exact, best := lowerBound(bound.Coarse, items), lowerBound(bound.Exact, items),
			optimum(items); shares > float64(exact)+1e-9 || coarse > exact || exact > best {
			t.Fatalf("%v: Σ w/f = %g, our bounds are %d and %d, and the optimum %d", items, shares, coarse, exact, best)
		}
	}
}

// checkBound compares a policy's bins with a bound in r, the optimum and the classes in use.
func checkBound(
	t *testing.T, policy fit.Policy, all [][]item, best func([]item) int,
	most func(r, optimum, classes, bins float64) float64,
) {
	t.Helper()
	for i, items := range all {
		r := []float64{1.1, 1.5, 2, 3}[i%4]
		bins, classes := pack(policy, fmt.Sprint(r), items)
		if limit := most(r, float64(best(items)), float64(classes), float64(bins)); float64(bins) > limit {
			t.Fatalf("%s, r=%g: %d bins, over the bound of %g, for %v", policy, r, bins, limit, items)
		}
	}
}

func exactBound(items []item) int { return lowerBound(bound.Exact, items) }

// The proof needs only the weight in each class, so the lower bound may stand in for the optimum.
func TestTheorem3NextFitIsWithinTwiceR(t *testing.T) {
	twiceR := func(r, optimum, classes, _ float64) float64 { return 2*r*optimum + classes }
	for _, policy := range []fit.Policy{fit.NextFit, fit.FirstFit, fit.BestFit} {
		checkBound(t, policy, instances(100, 9), optimum, twiceR)
		checkBound(t, policy, instances(20, 2000), exactBound, twiceR)
		checkBound(t, policy, slices.Repeat([][]item{itemsOf(workload.NextFit("", 2, 100))}, 4), exactBound, twiceR)
	}
}

// Only against the true optimum: items just over half their fragility need twice the lower bound.
func TestTheorem5FirstFitIsWithin17TenthsOfR(t *testing.T) {
	checkBound(t, fit.FirstFit, instances(400, 10), optimum, func(r, optimum, classes, _ float64) float64 {
		return 1.7*r*optimum + classes
	})
}

func TestTheorem5HasAGapInItsProof(t *testing.T) {
	weight := func(a float64) float64 { // the paper's W, above 1/3
		if a > 0.5 {
			return 1.2*a + 0.4
		}
		return 1.2*a + 0.1
	}
	if r := 1.1; weight(0.51) <= r*weight(0.51/r) {
		t.Error("W(rα) ≤ r·W(α) holds at the jump")
	}
}

func TestThePapersCountOfClassesIsOneShort(t *testing.T) {
	if _, classes := pack(fit.FirstFit, "2", []item{{1, 1.9}, {1, 2.1}}); classes != 2 {
		t.Errorf("fragilities within a factor of r take %d classes, want 2", classes)
	}
}

func TestRefinedFitKeepsItsBound(t *testing.T) {
	// Tiny items in falling, then rising order of fragility open the most bins.
	var falling []item
	for f := 2.99; f > 1; f *= 0.995 {
		falling = append(falling, item{1e-6, f})
	}
	rising := slices.Clone(falling)
	slices.Reverse(rising)
	all := append(instances(20, 2000), slices.Repeat([][]item{falling}, 4)...)
	checkBound(t, fit.RefinedFit, append(all, slices.Repeat([][]item{rising}, 4)...),
		exactBound, func(r, optimum, classes, bins float64) float64 {
			return 2*r*optimum + classes*(1+math.Log(r)/math.Log1p(0.4/math.Sqrt(bins+1)))
		})
}

// checkSNRs recomputes the paper's formula (1) for every user of a channel.
func checkSNRs(t *testing.T, users []codec.Request) {
	linear := func(dB float64) float64 { return math.Pow(10, dB/10) }
	for _, u := range users {
		disturbance := linear(u.NoiseDBm.Value)
		for _, other := range users {
			if other != u {
				disturbance += linear(other.SignalDBm.Value)
			}
		}
		if got := linear(u.SignalDBm.Value) / disturbance; got < linear(u.MinSNRDB.Value)*(1-1e-11) {
			t.Fatalf("user %+v gets an SNR of %g dB", u, 10*math.Log10(got))
		}
	}
}

func TestEveryRadioUserKeepsItsSNR(t *testing.T) {
	type channel struct{ class, bin int }
	for _, policy := range fit.Policies() {
		l, random := newLocal(policy, "2"), rand.New(rand.NewPCG(1, 1))
		channels, shared := map[channel][]codec.Request{}, 0
		for i := range 5000 {
			signal, snr, noise := math.Round(-100+8*random.NormFloat64()),
				float64(-20+random.IntN(22)), float64(-115+random.IntN(3))
			user := codec.Request{
				ID: fmt.Sprint(i), SignalDBm: codec.Some(signal),
				MinSNRDB: codec.Some(snr), NoiseDBm: codec.Some(noise),
			}
			e := decide(l, user)
			if (e.Kind == codec.Rejected) != (signal-noise < snr) {
				t.Fatalf("%s: %+v gives %+v", policy, user, e)
			} else if e.Kind == codec.Rejected {
				continue
			}
			key := channel{e.Class.Value, e.Bin}
			users := append(channels[key], user)
			checkSNRs(t, users)
			shared += len(users) - 1
			channels[key] = users
			if random.IntN(3) == 0 {
				users[0].Op, channels[key] = codec.Release, users[1:]
				if e := decide(l, users[0]); e.Kind != codec.Released {
					t.Fatalf("%s: a release gives %+v", policy, e)
				}
			}
		}
		if shared == 0 {
			t.Errorf("%s: no channel was shared", policy)
		}
	}
}

// Tiny items lower a bin's limit in steps that each waste too little to be refused.
func TestLeastWasteHasNoConstantBound(t *testing.T) {
	const bins, steps = 32, 1024
	for _, k := range []float64{4, 16} {
		var items []item
		for range bins {
			tiny := 1.0 / (2 * bins * steps)
			items = append(items, item{1 - steps*tiny, k})
			for step := range steps { // 1/f rises evenly to 1, where the bin is exactly full
				items = append(items, item{tiny, 1 / (1/k + (1-1/k)*float64(step+1)/steps)})
			}
		}
		// The heavy items fit k to a bin, and the tiny ones all in one more.
		if got, _ := pack(fit.LeastWaste, "inf", items); got != bins || exactBound(items) > bins/int(k)+1 {
			t.Errorf("k=%g: %d bins, against a lower bound of %d", k, got, exactBound(items))
		}
	}
}
