package classes

import (
	"fmt"
	"math"
	"math/big"
	"regexp"
	"strconv"
	"strings"
)

// Ratio is the r of the paper: the factor between the bounds of one class and
// the next. It holds the decimal that the user typed, not its nearest float.
// Equal ratios compare equal with ==. The zero Ratio is infinite.
type Ratio struct{ decimal string }

// The bounds keep class numbers within 32 bits and exact powers affordable.
const (
	leastRatio    = "1.0001"
	ratioDecimals = 20
)

var decimalNumber = regexp.MustCompile(`^[+-]?(\d{1,20}\.?\d{0,20}|\.\d{1,20})(e\+?\d{1,2})?$`)

// ParseRatio reads a decimal above 1, or "inf" for a single class.
func ParseRatio(text string) (Ratio, error) {
	text = strings.ToLower(strings.TrimSpace(text))
	switch text {
	case "inf", "+inf", ".inf", "infinity":
		return Ratio{}, nil
	}
	if !decimalNumber.MatchString(text) {
		return Ratio{}, fmt.Errorf("r is %q; use a decimal above 1, such as 1.5, or inf", text)
	}
	r := exact(text)
	if r.Cmp(big.NewRat(1, 1)) <= 0 {
		return Ratio{}, fmt.Errorf("r is %s but must be greater than 1; try 1.5, or inf for one class", text)
	}
	if r.Cmp(exact(leastRatio)) < 0 {
		return Ratio{}, fmt.Errorf("r is %s, too close to 1; use %s or more", text, leastRatio)
	}
	return Ratio{strings.TrimSuffix(strings.TrimRight(r.FloatString(ratioDecimals), "0"), ".")}, nil
}

func exact(decimal string) *big.Rat {
	r, _ := new(big.Rat).SetString(decimal)
	return r
}

// IsInf reports whether every fragility falls in class 0.
func (r Ratio) IsInf() bool { return r.decimal == "" }

// Float64 returns the float nearest to r.
func (r Ratio) Float64() float64 {
	f, _ := strconv.ParseFloat(r.String(), 64)
	return f
}

// String returns the shortest decimal for r, or "inf".
func (r Ratio) String() string {
	if r.IsInf() {
		return "inf"
	}
	return r.decimal
}

// MarshalText implements [encoding.TextMarshaler].
func (r Ratio) MarshalText() ([]byte, error) { return []byte(r.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (r *Ratio) UnmarshalText(text []byte) (err error) {
	*r, err = ParseRatio(string(text))
	return err
}

// powerPrecision is exact for every power that lies halfway between two
// floats, and leaves the others some 450 bits to spare.
const powerPrecision = 512

// bound returns the float nearest to r^s.
func (r Ratio) bound(s int) float64 {
	base := exact(r.decimal)
	if s < 0 {
		base.Inv(base)
		s = -s
	}
	num := power(base.Num(), s)
	f, _ := num.Quo(num, power(base.Denom(), s)).Float64()
	return f
}

func power(base *big.Int, n int) *big.Float {
	result := big.NewFloat(1).SetPrec(powerPrecision)
	square := new(big.Float).SetPrec(powerPrecision).SetInt(base)
	for ; n > 0; n >>= 1 {
		if n&1 == 1 {
			result.Mul(result, square)
		}
		square.Mul(square, square)
	}
	return result
}

// classOf corrects the logarithm's guess against the exact bounds.
func (r Ratio) classOf(f float64) int {
	s := int(math.Log(f) / math.Log(r.Float64()))
	for r.bound(s) > f {
		s--
	}
	for r.bound(s+1) <= f {
		s++
	}
	return s
}
