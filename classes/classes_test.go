package classes_test

import (
	"fmt"
	"math"
	"math/big"
	"strings"
	"testing"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/fragpack/fragpack/classes"
)

func scheme(t *testing.T, ratio string) *classes.Scheme {
	t.Helper()
	r, err := classes.ParseRatio(ratio)
	if err != nil {
		t.Fatal(err)
	}
	s, err := classes.NewScheme(r, 1e-30, 1e30)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func TestAPowerOfRStartsItsClass(t *testing.T) {
	for _, c := range []struct {
		r     string
		f     float64
		class int
	}{{"10", 1000, 3}, {"10", 0.001, -3}, {"3", 243, 5}, {"1.1", 1.21, 2}, {"2", 1, 0}} {
		at, _ := scheme(t, c.r).Class(c.f)
		below, _ := scheme(t, c.r).Class(math.Nextafter(c.f, 0))
		if at != c.class || below != c.class-1 {
			t.Errorf("r=%s: %g is in class %d and the float below in %d, want %d and %d",
				c.r, c.f, at, below, c.class, c.class-1)
		}
	}
}

func TestEveryBoundIsTheNearestFloat(t *testing.T) {
	// Some powers of 1.5 and 1.6 lie exactly between two floats.
	for _, ratio := range []string{"1.05", "1.5", "1.6", "2", "7.25", "10"} {
		s := scheme(t, ratio)
		r, _ := new(big.Rat).SetString(ratio)
		first, last := s.Range()
		for class := first + 1; class <= last; class++ {
			n := new(big.Int).Abs(big.NewInt(int64(class)))
			power := new(big.Rat).SetFrac(new(big.Int).Exp(r.Num(), n, nil), new(big.Int).Exp(r.Denom(), n, nil))
			if class < 0 {
				power.Inv(power)
			}
			bound, _ := power.Float64()
			at, _ := s.Class(bound)
			if below, _ := s.Class(math.Nextafter(bound, 0)); at != class || (below != class-1 && bound > 1e-30) {
				t.Fatalf("r=%s: class %d does not start at %g", ratio, class, bound)
			}
		}
	}
}

func TestTheRangeIsInclusive(t *testing.T) {
	for _, ratio := range []string{"1.5", "inf"} {
		for f, want := range map[float64]bool{
			1e-30: true, 1e30: true, 9e-31: false, 1.1e30: false, 0: false, -1: false, math.NaN(): false,
		} {
			if class, ok := scheme(t, ratio).Class(f); ok != want || (ratio == "inf" && class != 0) {
				t.Errorf("r=%s: Class(%g) = %d, %t", ratio, f, class, ok)
			}
		}
	}
}

func TestParseRatio(t *testing.T) {
	for text, want := range map[string]string{
		"1.50": "1.5", "2": "2", "100": "100", "1e1": "10", "INF": "inf",
		"1": "greater than 1", "0.5": "greater than 1", "-2": "greater than 1",
		"1.00001": "too close", "3/2": "decimal", "nan": "decimal", "": "decimal",
	} {
		r, err := classes.ParseRatio(text)
		if (err == nil && r.String() != want) || (err != nil && !strings.Contains(err.Error(), want)) {
			t.Errorf("ParseRatio(%q) = %s, %v; want %s", text, r, err, want)
		}
	}
}

func TestParseSet(t *testing.T) {
	set, err := classes.ParseSet("..-51, 3,7..9,12..")
	if err != nil {
		t.Fatal(err)
	}
	for class, want := range map[int]bool{
		-9999: true, -51: true, -50: false, 3: true, 6: false, 7: true, 9: true, 11: false, 12: true,
	} {
		if set.Contains(class) != want {
			t.Errorf("Contains(%d) = %t", class, !want)
		}
	}
	for _, bad := range []string{"x", "1,,2", "9..7", "1..2..3", "1-3", "1.5"} {
		if _, err := classes.ParseSet(bad); err == nil {
			t.Errorf("ParseSet(%q) succeeds", bad)
		}
	}
}

func ExampleScheme_Class() {
	r, _ := classes.ParseRatio("10")
	scheme, _ := classes.NewScheme(r, 1e-30, 1e30)
	class, _ := scheme.Class(1000)
	fmt.Println(classes.Subject("pack", class))
	// Output: pack.class.3
}

func TestACellsClassIsItsPartitionInNATS(t *testing.T) {
	for _, count := range []int{1, 16, classes.MaxClasses} {
		mapping, err := server.NewSubjectTransform("*", fmt.Sprintf("{{partition(%d,1)}}", count))
		if err != nil {
			t.Fatal(err)
		}
		for _, cell := range []string{"north", "7", "Zoë", "cell-4711"} {
			if got, want := fmt.Sprint(classes.OfCell(cell, count)), mapping.TransformSubject(cell); got != want {
				t.Errorf("cell %q of %d is in class %s, want %s", cell, count, got, want)
			}
		}
	}
}
