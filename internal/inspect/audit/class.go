package audit

import (
	"fmt"
	"hash/fnv"
	"io"
	"math"
	"math/big"

	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/core"
)

// fragilities returns the range that a class's items must be in, inclusive.
func fragilities(class core.Class, rules config.Rules) (low, high float64) {
	low, high = rules.MinFragility, rules.MaxFragility
	r, finite := new(big.Rat).SetString(rules.R.String())
	switch {
	case class == core.Invalid:
		return 0, 0
	case rules.ClassifyBy == config.ByCell:
		return low, high
	case !finite && class != 0, finite && math.Abs(float64(class)*math.Log10(rules.R.Float64())) > 400:
		return 0, 0
	case finite:
		return max(low, nearestPower(r, int64(class))), min(high, math.Nextafter(nearestPower(r, int64(class)+1), 0))
	}
	return low, high
}

// nearestPower returns the float nearest to r^s, by one division of exact integers.
func nearestPower(r *big.Rat, s int64) float64 {
	exponent := new(big.Int).Abs(big.NewInt(s))
	over := new(big.Float).SetInt(new(big.Int).Exp(r.Num(), exponent, nil))
	under := new(big.Float).SetInt(new(big.Int).Exp(r.Denom(), exponent, nil))
	if s < 0 {
		over, under = under, over
	}
	f, _ := new(big.Float).SetPrec(53).Quo(over, under).Float64()
	return f
}

// checkCell holds each cell to its own class. Without that, an id could be live
// in two classes, and neither's ledger would know.
func (l *ledger) checkCell(name string) {
	if l.rules.ClassifyBy != config.ByCell || l.class == core.Invalid || l.cells[name] != nil {
		return
	}
	hash := fnv.New32a()
	_, _ = io.WriteString(hash, name) // it never fails
	if class := core.Class(hash.Sum32() % uint32(l.rules.ClassCount)); class != l.class {
		l.violate(fmt.Sprintf("cell %q belongs to class %s", name, class))
	}
}
