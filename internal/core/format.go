package core

import "github.com/fragpack/fragpack/config"

// Format is the newest stored format that this release can serve. A namespace is stored in the oldest
// format that knows its rules, so that a worker of an earlier release serves it or refuses it.
const Format = 4

// The formats.
const (
	FormatFirst = 1
	FormatCells = 2 // knows packing by cell and the ttl
	FormatRules = 3 // frames carry their [EffectiveRules], so that the rules can change
	FormatDrops = 4 // knows drop-louder and the policy spread
)

// FormatOf returns the oldest format that knows some rules. It keeps out the workers that would decide otherwise.
func FormatOf(r config.Rules) int {
	format := FormatFirst
	switch {
	case r.DropLouder:
		format = FormatDrops
	case r.Mobile || r.MoveGain.On || r.PauseTTL:
		format = FormatRules
	case r.ClassifyBy != config.ByFragility || r.TTL != 0:
		format = FormatCells
	}
	return max(format, r.Policy.FormatVersion())
}
