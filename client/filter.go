package client

import (
	"slices"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
)

// maxFilters is the most subjects that a consumer names. The server's work grows with their square.
const maxFilters = 512

func (o ConsumerOptions) takes(class core.Class) bool {
	return o.Classes.IsAll() || (class != core.Invalid && o.Classes.Contains(int(class)))
}

// mayHold reports whether a class can have events of the wanted cells. A cell's faulty requests are rejected in
// Invalid.
func (o ConsumerOptions) mayHold(layout store.Layout, class core.Class) bool {
	isIn := func(cell string) bool { return classes.OfCell(cell, layout.Last+1) == int(class) }
	return !layout.ByCell || len(o.Cells) == 0 || class == core.Invalid || slices.ContainsFunc(o.Cells, isIn)
}

// chooseSubjects has the consumer download only the classes that can hold its events, if it knows them and they
// are few.
func (c *Consumer) chooseSubjects() {
	o := c.options
	layout, known := store.LayoutOf(c.stream.Opened())
	c.state.classes = slices.DeleteFunc(c.state.classes, func(some occupied) bool {
		return !o.takes(some.class) || !o.mayHold(layout, some.class)
	})
	if !known || (o.Classes.IsAll() && (!layout.ByCell || len(o.Cells) == 0)) {
		return
	}
	all := []core.Class{core.Invalid}
	for class := layout.First; class <= layout.Last; class++ {
		all = append(all, core.Class(class))
	}
	for _, class := range all {
		switch {
		case !o.takes(class):
		case o.mayHold(layout, class):
			c.subjects = append(c.subjects, c.bus.EventSubject(class))
		case c.cursor.durable(): // so that a later run may name more cells, and be told of no gap
			c.cursor.Seqs[class] = unknownSeq
			delete(c.cursor.Before, class)
		}
	}
	if len(c.subjects) > maxFilters {
		c.subjects = nil
	} else if len(c.subjects) == 0 {
		c.subjects = []string{c.bus.Subject("assignments", "none")} // which no worker writes
	}
}
