package backup

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/membership"
	"github.com/fragpack/fragpack/internal/broker/store"
)

// running names the members that have not just been killed.
func running(ctx context.Context, b *bus.Bus, view *membership.View) (names []string) {
	for _, m := range view.Members() {
		if !membership.IsGone(ctx, b, m) {
			names = append(names, m.Node)
		}
	}
	return names
}

func checkNoWorker(ctx context.Context, b *bus.Bus) error {
	view, err := membership.Load(ctx, b)
	if errors.Is(err, bus.ErrNoDeployment) {
		return nil
	} else if err != nil {
		return err
	}
	if names := running(ctx, b, view); len(names) > 0 {
		return fmt.Errorf("workers are running in namespace %q: %s; stop them first", b.Namespace, strings.Join(names, ", "))
	}
	return nil
}

// Remove deletes a namespace's streams and buckets, and tells of each. Unless it is to delete, it only tells.
func Remove(ctx context.Context, b *bus.Bus, shallDelete bool, tell func(*jetstream.StreamInfo)) error {
	streams, err := store.Streams(ctx, b)
	if err == nil && shallDelete {
		err = checkNoWorker(ctx, b)
	}
	for _, info := range streams {
		if err == nil && shallDelete {
			err = store.DeleteStream(ctx, b, info.Config.Name)
		}
		if err == nil {
			tell(info)
		}
	}
	return err
}
