package store

import (
	"context"
	"fmt"
	"maps"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/fragpack/fragpack/classes"
	"github.com/fragpack/fragpack/config"
	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/core"
	"github.com/fragpack/fragpack/internal/core/engine"
)

// The first word is the version.
const layoutKey, layoutFormat = "fragpack_classes", "1 %s %d %d"

// Layout says which classes a namespace can have. It never changes. A consumer may not read
// the settings, so the assignments stream has it in its metadata.
type Layout struct {
	ByCell      bool
	First, Last int
}

// LayoutOf reads the layout from the assignments stream. There is none until a worker of this release has started.
func LayoutOf(events *jetstream.StreamInfo) (l Layout, known bool) {
	var classifyBy string
	_, err := fmt.Sscanf(events.Config.Metadata[layoutKey], layoutFormat, &classifyBy, &l.First, &l.Last)
	l.ByCell = classifyBy == config.ByCell.String()
	if err != nil || l.First > l.Last || l.Last-l.First > classes.MaxClasses || (l.ByCell && l.First != 0) {
		return Layout{}, false
	}
	return l, true
}

// Classes lists every class that can have events, Invalid first.
func (l Layout) Classes() []core.Class {
	all := []core.Class{core.Invalid}
	for class := l.First; class <= l.Last; class++ {
		all = append(all, core.Class(class))
	}
	return all
}

func layoutText(rules config.Rules) string {
	first, last, _ := engine.ClassRange(rules) // the rules are valid
	return fmt.Sprintf(layoutFormat, rules.ClassifyBy, first, last)
}

// publishLayout gives the layout to a stream that an earlier release created.
func (p *provisioner) publishLayout(ctx context.Context) {
	c, text := p.streams[bus.Assignments].Config, layoutText(p.stored.Rules)
	if c.Metadata[layoutKey] == text {
		return
	}
	metadata := map[string]string{}
	maps.Copy(metadata, c.Metadata)
	metadata[layoutKey], c.Metadata = text, metadata
	stream, err := p.JS.UpdateStream(ctx, c)
	if err != nil {
		p.log.Warn("could not describe the classes in the stream, so a consumer of some reads them all", "error", err)
		return
	}
	p.streams[bus.Assignments] = stream.CachedInfo()
}
