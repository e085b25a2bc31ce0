package core

import (
	"strings"

	"github.com/fragpack/fragpack/codec"
)

// Detach gives a decoded event strings of its own. Those that it has are part of
// its frame, and would keep all of that in memory for as long as the event is kept.
func Detach(e *codec.Event) {
	var both strings.Builder // one allocation for the two that most events have
	both.Grow(len(e.ID) + len(e.Cell))
	both.WriteString(e.ID)
	both.WriteString(e.Cell)
	e.ID, e.Cell, e.Detail = both.String()[:len(e.ID)], both.String()[len(e.ID):], strings.Clone(e.Detail)
	e.Reason, e.Cause = codec.Reason(strings.Clone(string(e.Reason))), codec.Cause(strings.Clone(string(e.Cause)))
	for _, kind := range [...]codec.Kind{codec.Assigned, codec.Released, codec.Updated, codec.Live} {
		if e.Kind == kind {
			e.Kind = kind // the constant's memory, which spares the commonest a copy
			return
		}
	}
	e.Kind = codec.Kind(strings.Clone(string(e.Kind)))
}
