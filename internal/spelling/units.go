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

// FoldUnit returns a unit that stands by itself, as [UnitOf] would give it.
func FoldUnit(text string) string {
	if strings.ContainsAny(text, "%‰") {
		return "%"
	}
	return Fold(text)
}

// IsUnit reports whether a text is a unit of power or of a ratio, or a common one of weight.
func IsUnit(text string) bool {
	unit := FoldUnit(text)
	return slices.Contains(knownUnits, unit) || unit == "%" || unit == "kg" || unit == "lb"
}

const timeUnits = `(s|secs?|seconds|ms|msec|millis|milliseconds|[uμ]s|usec|ns|min)`

var (
	timeName = regexp.MustCompile(`^(?:unix|epoch|utc|gps|local|elapsed)?` +
		`(?:time|timestamp|datetime|stamp|ts|epoch|receivedat)(?:in)?` + timeUnits + `?(?:utc)?$`)
	timeUnit = regexp.MustCompile(`(?:^|[^\pL])(?i:` + timeUnits + `|(minutes|hours|days))\W*$|\p{Ll}(Ms|Us|Ns)$`)
)

// ReadTime is [Read] for the fields of a file's clock. Those count only when a clock is needed.
func ReadTime(name string) Name {
	folded := Fold(name)
	if match := timeName.FindStringSubmatch(folded); match != nil {
		if strings.HasSuffix(strings.ToLower(name), "times") || strings.HasSuffix(strings.ToLower(name), "stamps") {
			match[1] = "" // it is only a plural
		}
		return Name{Field: Time, Unit: match[1], FileOnly: true}
	} else if folded == "date" {
		return Name{Field: Date, FileOnly: true}
	}
	return Name{}
}

// TimeUnitOf is [UnitOf] for any name that is known to be of a time.
func TimeUnitOf(name string) string {
	if match := timeUnit.FindStringSubmatch(normalize(name)); match != nil {
		return Fold(match[1] + match[2] + match[3])
	}
	return ReadTime(name).Unit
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
