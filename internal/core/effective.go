package core

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// EffectiveRules are all that can change in how a class decides: some rules, and the state of its clock. From
// format 3 on, each class frame and each commit carries those of its requests. So a class needs no word
// of a change, and its log can be read without the settings. The zero value is the namespace's first rules.
type EffectiveRules struct {
	Changed int64 // when the rules were set, in Unix milliseconds; 0 for the first
	Policy  string
	MaxBins int64
	// Lowered says that the budget was once lowered, so the bins numbered at or above it are closed.
	Lowered    bool
	MaxLive    int64
	TTL        int64   // in milliseconds
	MoveGain   float64 // negative if no item moves by choice
	Mobile     bool
	DropLouder bool
	Clock
}

// Clock gives a class's time, in milliseconds. That is the storage time of the request in hand,
// less the outages that do not count.
type Clock struct {
	Paused    int64 // by the outages that have ended
	StoppedAt int64 // the class's time, if an outage is going on
	// Undated is the deadline of the items that were live when the ttl was turned on, or [Never] since it was
	// turned off. Whenever it changes, every item loses the deadline that it had. It is 0 until then.
	Undated int64
}

// Never is no deadline.
const Never = -1

// At returns the class's time at a moment in Unix milliseconds.
func (c Clock) At(unixMs int64) int64 {
	if c.StoppedAt != 0 {
		return c.StoppedAt
	}
	return unixMs - c.Paused
}

// Behind returns by how much the class's time is behind at a moment.
func (c Clock) Behind(unixMs int64) int64 { return unixMs - c.At(unixMs) }

// AppendText implements [encoding.TextAppender]. The text has commas between its fields, and no space.
func (c Clock) AppendText(b []byte) ([]byte, error) {
	return appendNumbers(b, c.Paused, c.StoppedAt, c.Undated), nil
}

// MarshalText implements [encoding.TextMarshaler].
func (c Clock) MarshalText() ([]byte, error) { return c.AppendText(nil) }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (c *Clock) UnmarshalText(text []byte) error {
	return cutNumbers(string(text), &c.Paused, &c.StoppedAt, &c.Undated)
}

// The switches among the effective rules share one number.
const (
	mobileBit = 1 << iota
	loweredBit
	dropLouderBit
)

// AppendText implements [encoding.TextAppender], as for a Clock.
func (t EffectiveRules) AppendText(b []byte) ([]byte, error) {
	var switches int64
	if t.Mobile {
		switches |= mobileBit
	}
	if t.Lowered {
		switches |= loweredBit
	}
	if t.DropLouder {
		switches |= dropLouderBit
	}
	b = append(strconv.AppendFloat(append(append(b, t.Policy...), ','), t.MoveGain, 'g', -1, 64), ',')
	return appendNumbers(b, t.Changed, switches, t.MaxBins, t.MaxLive, t.TTL, t.Paused, t.StoppedAt, t.Undated), nil
}

// MarshalText implements [encoding.TextMarshaler].
func (t EffectiveRules) MarshalText() ([]byte, error) { return t.AppendText(nil) }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (t *EffectiveRules) UnmarshalText(text []byte) error {
	policy, rest, _ := strings.Cut(string(text), ",")
	gain, rest, _ := strings.Cut(rest, ",")
	var switches int64
	err := cutNumbers(rest, &t.Changed, &switches, &t.MaxBins, &t.MaxLive, &t.TTL, &t.Paused, &t.StoppedAt, &t.Undated)
	moveGain, gainErr := strconv.ParseFloat(gain, 64)
	if errors.Join(err, gainErr) != nil {
		return fmt.Errorf("the effective rules %.200q: %w", text, ErrForeign)
	}
	t.Policy, t.MoveGain = policy, moveGain
	t.Mobile, t.Lowered, t.DropLouder = switches&mobileBit != 0, switches&loweredBit != 0, switches&dropLouderBit != 0
	return nil
}

func appendNumbers(b []byte, numbers ...int64) []byte {
	for _, n := range numbers {
		b = append(strconv.AppendInt(b, n, 10), ',')
	}
	return b[:len(b)-1]
}

// cutNumbers passes over any fields that follow those that it knows.
func cutNumbers(text string, into ...*int64) (err error) {
	for _, n := range into {
		var field string
		field, text, _ = strings.Cut(text, ",")
		*n, err = strconv.ParseInt(field, 10, 64)
		if err != nil {
			return err
		}
	}
	return nil
}
