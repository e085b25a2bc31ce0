package spelling

import (
	"math"
	"regexp"
	"slices"
	"strings"
)

// knownUnits are those that are recognized at the end of a name, with no brackets.
var knownUnits = strings.Fields("dbm dbw db w mw uw nw pw fw watt watts kw lin linear ratio percent pct asu bars " +
	"dbuv dbmv dbuvm dbmhz dbfs mv uv")

// remarks are what stands in brackets in radio logs without being a unit.
var remarks = strings.Fields("serving pcell primary best avg average mean median min max lte nr 4g 5g")

// splitUnit takes out what is in a name's last brackets, folded, or a percent sign.
func splitUnit(name string) (base, unit string) {
	base = name
	if open, end := strings.LastIndexAny(name, "([{"), strings.LastIndexAny(name, ")]}"); 0 < open && open < end {
		base, unit = name[:open]+name[end+1:], strings.TrimPrefix(Fold(name[open:end]), "in")
		if slices.Contains(remarks, unit) {
			return splitUnit(base)
		}
	}
	if strings.ContainsAny(name, "%‰") {
		unit = "%"
	}
	return base, unit
}

var lastWord = regexp.MustCompile(`(?:[^\pL](\pL+)|\p{Ll}(\p{Lu}\pL*))$`)

// UnitOf returns the unit that any name gives, folded: "dbm" for "RSRP [dBm]" or "rssiDbm". It is "" if there is none.
func UnitOf(name string) string {
	base, unit := splitUnit(normalize(name))
	if unit != "" {
		return unit
	}
	if match := lastWord.FindStringSubmatch(strings.TrimSpace(base)); match != nil &&
		slices.Contains(knownUnits, Fold(match[1]+match[2])) {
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
var dBmOfOne = map[string]float64{
	"w": 30, "watt": 30, "watts": 30, "mw": 0, "uw": -30, "nw": -60, "pw": -90, "fw": -120,
}

// Converter returns what turns a radio field's values into its own unit, or nil if nothing can.
// A value that has no logarithm gives one that is not finite.
func (n Name) Converter() func(float64) float64 {
	isPower := n.Field == Signal || n.Field == Noise
	offset, isLinear := dBmOfOne[n.Unit]
	switch {
	case isPower && n.Unit == "dbw":
		return func(x float64) float64 { return x + 30 }
	case isPower && isLinear, n.Field == MinSNR && (n.Unit == "linear" || n.Unit == "lin" || n.Unit == "ratio"):
		return func(x float64) float64 { return 10*math.Log10(x) + offset }
	}
	return nil
}
