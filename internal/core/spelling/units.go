package spelling

import (
	"math"
	"regexp"
	"slices"
	"strings"
)

// knownUnits are those that are recognized at the end of a name, with no brackets.
var knownUnits = strings.Fields("dbm dbw db w mw uw nw pw fw watt watts linear ratio percent pct asu bars dbuv dbmv dbuvm dbmhz dbfs mv uv")

// IsKnownUnit tells a unit from a remark in brackets, such as "(serving)".
func IsKnownUnit(unit string) bool { return unit == "%" || slices.Contains(knownUnits, unit) }

// splitUnit takes off what is in brackets at a name's end, folded, or a percent sign.
func splitUnit(name string) (base, unit string) {
	open := strings.LastIndexAny(name, "([{")
	base = name
	if open > 0 && strings.ContainsAny(name[open:], ")]}") {
		base, unit = name[:open], strings.TrimPrefix(Fold(name[open:]), "in")
	}
	if strings.ContainsAny(name, "%‰") {
		unit = "%"
	}
	return base, unit
}

var lastWord = regexp.MustCompile(`(?:[^\pL](\pL+)|\p{Ll}(\p{Lu}\pL*))$`)

// UnitOf returns the unit that any name gives, folded: "dbm" for "RSRP [dBm]" or "rssiDbm". It is "" if there is none.
func UnitOf(name string) string {
	name = normalize(strings.TrimSpace(name))
	if _, unit := splitUnit(name); unit != "" {
		return unit
	}
	if match := lastWord.FindStringSubmatch(name); match != nil && IsKnownUnit(Fold(match[1]+match[2])) {
		return Fold(match[1] + match[2])
	}
	return ""
}

// IsOwnUnit reports whether a name's values can be taken as they are.
func (n Name) IsOwnUnit() bool {
	switch n.Field {
	case Signal, Noise:
		return n.Unit == "" || n.Unit == "dbm"
	case MinSNR:
		return n.Unit == "" || n.Unit == "db"
	default:
		return n.Unit == ""
	}
}

// dBmOfOne is the power of one of each linear unit.
var dBmOfOne = map[string]float64{"w": 30, "watt": 30, "watts": 30, "mw": 0, "uw": -30, "nw": -60, "pw": -90, "fw": -120}

// Converter returns what turns a radio field's values into its own unit, or nil if nothing can.
// A value that has no logarithm gives one that is not finite.
func (n Name) Converter() func(float64) float64 {
	isPower := n.Field == Signal || n.Field == Noise
	offset, isLinear := dBmOfOne[n.Unit]
	switch {
	case isPower && n.Unit == "dbw":
		return func(x float64) float64 { return x + 30 }
	case isPower && isLinear, n.Field == MinSNR && (n.Unit == "linear" || n.Unit == "ratio"):
		return func(x float64) float64 { return 10*math.Log10(x) + offset }
	}
	return nil
}
