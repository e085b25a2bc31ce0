package client

import (
	"slices"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
)

// maxFilters is the most subjects that a consumer names. The server's work grows with their square.
const maxFilters = 512

func (o ConsumerOptions) takes(class core.Class) bool {
	return o.Classes.IsAll() || (class != core.Invalid && o.Classes.Contains(int(class)))
}

// subjects returns those that can hold the wanted events, or nil if it is best to read them all.
func (o ConsumerOptions) subjects(b *bus.Bus, events *bus.Stream) []string {
	layout, known := store.LayoutOf(events.Opened())
	byCell := layout.ByCell && len(o.Cells) > 0
	if !known || (o.Classes.IsAll() && !byCell) {
		return nil
	}
	wanted := []core.Class{core.Invalid} // a cell's faulty requests are rejected there
	if byCell {
		for _, cell := range o.Cells {
			wanted = append(wanted, core.Class(classes.OfCell(cell, layout.Last+1)))
		}
	} else {
		for class := layout.First; class <= min(layout.Last, layout.First+classes.MaxClasses); class++ {
			wanted = append(wanted, core.Class(class))
		}
	}
	slices.Sort(wanted)
	var subjects []string
	for _, class := range slices.Compact(wanted) {
		if o.takes(class) {
			subjects = append(subjects, b.EventSubject(class))
		}
	}
	switch {
	case len(subjects) > maxFilters:
		return nil
	case len(subjects) == 0:
		return []string{b.Subject("assignments", "none")} // which no worker writes
	}
	return subjects
}
