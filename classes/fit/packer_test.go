package fit_test

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/fragpack/fragpack/classes/fit"
)

func assign(t testing.TB, p *fit.Packer, id string, w, f float64) int {
	bin, _, err := p.Assign(fit.Item{ID: id, W: w, F: f})
	if err != nil {
		t.Fatalf("assign %s: %v", id, err)
	}
	return bin
}

func TestDecimalsBehaveAsTyped(t *testing.T) {
	for _, policy := range fit.Policies() {
		p := fit.New(policy, 100)
		for i := range 11 {
			if bin := assign(t, p, fmt.Sprint(i), 0.1, 1); bin != i/10 {
				t.Errorf("%s: item %d of (0.1, 1) is in bin %d", policy, i+1, bin)
			}
		}
		p = fit.New(policy, 100)
		if assign(t, p, "a", 0.1, 0.3) != assign(t, p, "b", 0.2, 0.3) {
			t.Errorf("%s: 0.1 and 0.2 do not fit in 0.3", policy)
		}
	}
}

// Among this many cells, some twenty pairs share a hash.
func TestCellsStayApartWhateverTheirHashes(t *testing.T) {
	const cells = 300_000
	p := fit.New(fit.FirstFit, cells)
	for i := range cells {
		item := fit.Item{Cell: fmt.Sprint(i), ID: "a", W: 1, F: 1}
		p.Prefetch([]fit.Item{item})
		if bin, repeat, err := p.Assign(item); bin != 0 || repeat || err != nil {
			t.Fatalf("cell %d gives bin %d, %t, %v", i, bin, repeat, err)
		}
	}
	for i := 0; i < cells; i += 2 {
		p.Release(fmt.Sprint(i), "a")
	}
	for i := range cells {
		if _, live := p.Lookup(fmt.Sprint(i), "a"); live != (i%2 == 1) {
			t.Fatalf("the item of cell %d is live: %t", i, live)
		}
	}
}

func TestTheToleranceHoldsAfterAnyHistory(t *testing.T) {
	for _, policy := range fit.Policies() {
		p, random := fit.New(policy, 100), rand.New(rand.NewPCG(1, 1))
		assign(t, p, "stays", 0.5, 1)
		for i := range 50_000 {
			assign(t, p, fmt.Sprint(i), 0.1*math.Pow(10, -30*random.Float64()), 1)
			p.Release("", fmt.Sprint(i-3))
		}
		for i := 50_000 - 3; i < 50_000; i++ {
			p.Release("", fmt.Sprint(i))
		}
		if bins := slices.Collect(p.Bins("", 0)); len(bins) != 1 || bins[0].Load != 0.5 {
			t.Errorf("%s: the load has drifted: %+v", policy, bins)
		}
		within := assign(t, p, "within", 0.5+1e-13, 1)
		p.Release("", "within")
		if beyond := assign(t, p, "beyond", 0.5+1.01e-12, 1); within != 0 || beyond != 1 {
			t.Errorf("%s: an excess of 1e-13 goes to bin %d and one of 1e-12 to bin %d", policy, within, beyond)
		}
	}
}

func TestATinyLoadSurvivesAHugeNeighbour(t *testing.T) {
	p := fit.New(fit.FirstFit, 100)
	for i, w := range []float64{3e-30, 1e29, 1.5} {
		assign(t, p, fmt.Sprint(i), w, 1e30)
	}
	p.Release("", "1")
	p.Release("", "2")
	if over, exact := assign(t, p, "over", 1.1e-30, 4e-30), assign(t, p, "exact", 1e-30, 4e-30); over != 1 || exact != 0 {
		t.Errorf("the items go to bins %d and %d, want 1 and 0", over, exact)
	}
}

func TestRefusals(t *testing.T) {
	p := fit.New(fit.FirstFit, 1)
	assign(t, p, "a", 1, 2)
	for item, want := range map[fit.Item]error{
		{ID: "a", W: 1, F: 2}:                      nil,
		{ID: "b", W: 1, F: 2, Cell: "new"}:         fit.ErrFull,
		{ID: "b", W: 3, F: 2}:                      fit.ErrInvalid,
		{ID: "b", W: 0, F: 2}:                      fit.ErrInvalid,
		{ID: "b", W: 1, F: math.Inf(1)}:            fit.ErrInvalid,
		{ID: strings.Repeat("x", 257), W: 1, F: 2}: fit.ErrInvalid,
	} {
		if _, _, err := p.Assign(item); !errors.Is(err, want) {
			t.Errorf("Assign(%+v) = %v, want %v", item, err, want)
		}
	}
	for cell := range p.Cells() {
		if cell != "" {
			t.Errorf("a refused item left cell %q behind", cell)
		}
	}
}

func ExamplePacker() {
	p := fit.New(fit.FirstFit, 1000)
	for _, it := range []fit.Item{{ID: "a", W: 2, F: 6}, {ID: "b", W: 1, F: 4}, {ID: "c", W: 2, F: 6}} {
		bin, _, _ := p.Assign(it)
		fmt.Println(it.ID, "goes to bin", bin)
	}
	p.Release("", "b")
	for bin := range p.Bins("", 0) {
		fmt.Printf("%+v\n", bin)
	}
	// Output:
	// a goes to bin 0
	// b goes to bin 0
	// c goes to bin 1
	// {Number:0 Items:1 Load:2 Limit:6}
	// {Number:1 Items:1 Load:2 Limit:6}
}
