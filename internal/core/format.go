package core

// Format is the newest stored format that this release can serve. A namespace is stored in the oldest
// format that knows its rules, so that a worker of an earlier release serves it or refuses it.
const Format = 3

// The formats.
const (
	FormatFirst = 1
	FormatCells = 2 // knows packing by cell and the ttl
	FormatRules = 3 // frames carry their [EffectiveRules], so that the rules can change
)
