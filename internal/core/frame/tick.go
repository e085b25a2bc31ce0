package frame

import (
	"bytes"
	"slices"
	"strings"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/core"
)

// Tick is a message among the arrivals that holds no request. Its payload is text, which
// begins with its kind. The first word of that is its version.
type Tick struct {
	Kind    TickKind
	Classes []core.Class
	Rules   Rules
}

// TickKind is what a tick is for.
type TickKind string

// The kinds of tick.
const (
	// ClockTick says that requests are being answered, so the clocks run. Those of its Classes stop, since they are stuck.
	ClockTick TickKind = "3 beat"
	// CallClockTick is the ClockTick of a deployment in which some worker takes calls.
	CallClockTick TickKind = "3 calls"
	// NewRules has every later request decided by its Rules.
	NewRules TickKind = "3 rules"
	// Overdue tells its Classes the time, because each has an item past its deadline.
	Overdue TickKind = "1"
)

// newerRules stands for NewRules if they are of format 4. An older partitioner would take in only part of those.
const newerRules TickKind = "4 rules"

// Rules is a change of the rules, with what it must know of those before it.
type Rules struct {
	config.Change
	Lowered bool `json:"lowered,omitzero"` // see [core.EffectiveRules]
}

// Next returns the change that follows r. Changes are told apart by their times, so it is at least a millisecond later.
func (r Rules) Next(now time.Time, rules config.Rules) Rules {
	if least := r.Time.Add(time.Millisecond); now.Before(least) {
		now = least
	}
	before := r.Rules.MaxBins
	lowers := rules.MaxBins > 0 && (before == 0 || rules.MaxBins < before)
	return Rules{config.Change{Time: now.UTC().Truncate(time.Millisecond), Rules: rules}, r.Lowered || lowers}
}

// Bytes returns the tick's payload.
func (t Tick) Bytes() []byte {
	data := []byte(t.Kind)
	if t.Kind == NewRules && core.FormatOf(t.Rules.Rules) >= core.FormatDrops {
		data = []byte(newerRules)
	}
	for _, class := range t.Classes {
		data = append(append(data, ' '), class.String()...)
	}
	if t.Kind == NewRules {
		rules, _ := json.Marshal(t.Rules) // valid rules always marshal
		data = append(append(data, ' '), rules...)
	}
	return data
}

// ReadTick returns a tick with each of its classes once, in order.
func ReadTick(data []byte) (Tick, error) {
	for _, kind := range []TickKind{Overdue, ClockTick, CallClockTick, NewRules, newerRules} {
		rest, ok := bytes.CutPrefix(data, []byte(kind))
		if t := (Tick{Kind: kind}); ok && (len(rest) == 0 || rest[0] == ' ') && t.read(rest) {
			return t, nil
		}
	}
	return Tick{}, core.ErrForeign
}

func (t *Tick) read(rest []byte) (sound bool) {
	if t.Kind == NewRules || t.Kind == newerRules {
		t.Kind = NewRules
		return json.Unmarshal(rest, &t.Rules) == nil && t.Rules.Rules.Validate() == nil
	}
	for word := range strings.FieldsSeq(string(rest)) {
		var class core.Class
		if class.UnmarshalText([]byte(word)) != nil {
			return false
		}
		t.Classes = append(t.Classes, class)
	}
	slices.Sort(t.Classes)
	t.Classes = slices.Compact(t.Classes)
	return true
}
