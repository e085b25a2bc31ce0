package lag

import (
	"context"
	"errors"
	"fmt"
	"io"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize/english"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/cursor"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
)

// List is every consumer that keeps a place.
type List []Consumer

// Read returns the list. It takes only an operator's permissions.
func Read(ctx context.Context, b *bus.Bus) (List, error) {
	s, err := store.OpenSettings(ctx, b)
	if err != nil {
		return nil, err
	}
	events, err := store.OpenLog(ctx, b)
	if err != nil {
		return nil, err
	}
	ends, err := events.Ends(ctx, func(core.Class) bool { return true })
	if err != nil {
		return nil, err
	}
	l := Log{b, events, ends.Info, ends.Lasts, s.Settings.Storage.Retention}
	cursors, err := l.OfCursors(ctx)
	if err != nil {
		return nil, err
	}
	others, err := l.OfJetStream(ctx)
	return append(cursors, others...), err
}

// Delete forgets the place of the consumer with a name.
func Delete(ctx context.Context, b *bus.Bus, name string) error {
	events, err := store.OpenLog(ctx, b)
	if err != nil {
		return err
	}
	found, err := cursor.Delete(ctx, b, name)
	if found || (err != nil && !errors.Is(err, bus.ErrNoDeployment)) {
		return err
	}
	durables, err := events.Durables(ctx)
	for _, info := range durables {
		if info.Name == name {
			return events.DeleteDurable(ctx, name)
		}
	}
	if err != nil {
		return err
	}
	return fmt.Errorf("no consumer is named %q; `packworker consumers` lists them", name)
}

// WriteText writes the list for a terminal.
func (list List) WriteText(out io.Writer) error {
	if len(list) == 0 {
		_, err := fmt.Fprintln(out, "There is no durable consumer and no sink.")
		return err
	}
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "CONSUMER\tKIND\tBEHIND\tOLDEST UNREAD\tRETENTION USED")
	for _, c := range list {
		unit, age := "event", time.Duration(c.Seconds*float64(time.Second)).Round(time.Second)
		if c.Kind == JetStream {
			unit = "frame"
		}
		fmt.Fprintf(w, "%q\t%s\t%s\t%s\t%.0f%%\n",
			c.Name, c.Kind, english.Plural(int(c.Behind), unit, ""), age, 100*c.Retention)
	}
	return w.Flush()
}

// Problems describes the consumers that retention may soon overtake.
func (list List) Problems() (problems []string) {
	for _, c := range list {
		if c.Retention >= AtRisk {
			problems = append(problems, fmt.Sprintf("consumer %q: its unread events have used %.0f%% of the retention. "+
				"Start it, raise --retention, or remove it with `packworker consumers delete`.", c.Name, 100*c.Retention))
		}
	}
	return problems
}
