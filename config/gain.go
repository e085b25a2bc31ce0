package config

import (
	"fmt"
	"strconv"
)

// MoveGain says when an item that is updated moves to a better bin. The zero MoveGain is never.
type MoveGain struct {
	On    bool
	Least float64 // by which the other bin must be cheaper
}

func (g MoveGain) String() string {
	if !g.On {
		return "off"
	}
	return strconv.FormatFloat(g.Least, 'g', -1, 64)
}

// MarshalText implements [encoding.TextMarshaler].
func (g MoveGain) MarshalText() ([]byte, error) { return []byte(g.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (g *MoveGain) UnmarshalText(text []byte) error {
	if string(text) == "off" {
		*g = MoveGain{}
		return nil
	}
	least, err := strconv.ParseFloat(string(text), 64)
	if err != nil {
		return fmt.Errorf("%q is not a gain; write it like 0.05, or off", text)
	}
	*g = MoveGain{true, least}
	return nil
}
