package frame

import (
	"slices"
	"strings"

	"github.com/fragpack/fragpack/internal/core"
)

const tickVersion = "1"

// Tick returns the payload of a tick: the version, and then the classes that have
// an item past its deadline. Its storage time tells those classes what time it is.
func Tick(classes []core.Class) []byte {
	data := []byte(tickVersion)
	for _, class := range classes {
		data = append(append(data, ' '), class.String()...)
	}
	return data
}

// ReadTick returns the classes of a tick, each once.
func ReadTick(data []byte) ([]core.Class, error) {
	words := strings.Fields(string(data))
	if len(words) == 0 || words[0] != tickVersion {
		return nil, core.ErrForeign
	}
	classes := make([]core.Class, len(words)-1)
	for i, word := range words[1:] {
		if classes[i].UnmarshalText([]byte(word)) != nil {
			return nil, core.ErrForeign
		}
	}
	slices.Sort(classes)
	return slices.Compact(classes), nil
}
