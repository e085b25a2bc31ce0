// Package core holds the types that the engine, the stored formats and the
// broker all use. It and the packages under it know nothing of NATS.
package core

import (
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/fragpack/fragpack/codec"
)

// Class is a class's number, or Invalid.
type Class int32

// Invalid collects the requests that have no class. In all else it is treated
// as a class, so its rejections are as exactly-once as any other event.
const Invalid Class = math.MinInt32

// String returns the last token of the class's subjects.
func (c Class) String() string {
	if c == Invalid {
		return "invalid"
	}
	return strconv.Itoa(int(c))
}

// Number returns the class as events give it, where Invalid is absent.
func (c Class) Number() codec.Optional[int] {
	if c == Invalid {
		return codec.Optional[int]{}
	}
	return codec.Some(int(c))
}

// ClassNumbered is the reverse of [Class.Number].
func ClassNumbered(number codec.Optional[int]) Class {
	if !number.Set {
		return Invalid
	}
	return Class(number.Value)
}

// MarshalText implements [encoding.TextMarshaler].
func (c Class) MarshalText() ([]byte, error) { return []byte(c.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (c *Class) UnmarshalText(text []byte) error {
	var ok bool
	*c, ok = ClassOf(string(text))
	if !ok {
		return fmt.Errorf("%q is not a class", text)
	}
	return nil
}

// ClassOf reads the class from the last token of a subject.
func ClassOf(subject string) (Class, bool) {
	token := subject[strings.LastIndexByte(subject, '.')+1:]
	if token == "invalid" {
		return Invalid, true
	}
	n, err := strconv.ParseInt(token, 10, 32)
	return Class(n), err == nil
}
