package owner

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/broker/store"
	"github.com/fragpack/fragpack/internal/core"
)

// copyTimeout lets a busy owner finish a snapshot, and then copy millions of items.
const copyTimeout = 10 * time.Second

// Send puts a query to the owner of a class.
func Send(ctx context.Context, b *bus.Bus, class core.Class, q Query) (Answer, error) {
	timeout := bus.Timeout
	if q.State != nil && q.State.Page == "" {
		timeout = copyTimeout
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	var answer Answer
	var reply *nats.Msg
	subject, permissions := b.OwnerSubject(class, bus.OwnerLookup), b.Watch()
	request, err := json.Marshal(q, jsontext.AllowInvalidUTF8(true))
	if err == nil {
		reply, err = b.Conn.RequestWithContext(ctx, subject, request)
	}
	if err == nil {
		err = json.Unmarshal(reply.Data, &answer)
	}
	switch {
	case errors.Is(err, nats.ErrNoResponders):
		return answer, fmt.Errorf("no worker serves class %s", class)
	case err != nil:
		return answer, fmt.Errorf("query the owner of class %s: %w", class, permissions.OrDenial(subject, err))
	case answer.Error != "":
		return answer, fmt.Errorf("the owner of class %s says: %s", class, answer.Error)
	}
	return answer, nil
}

// SendAll puts one query to many classes. The answer of one that fails is zero.
func SendAll(ctx context.Context, b *bus.Bus, classes []core.Class, q Query) ([]Answer, error) {
	return bus.ForEach(classes, func(class core.Class) (Answer, error) { return Send(ctx, b, class, q) })
}

// ErrNoFind means that the owner is of a release that looks only in one cell.
var ErrNoFind = errors.New("its owner is of an earlier release, which cannot search every cell; name one with --cell")

// Find returns the cells of a class in which an id is live. It stops once it has over MaxCells.
func Find(ctx context.Context, b *bus.Bus, class core.Class, id string) (cells []string, err error) {
	for from := 0; ; {
		answer, err := Send(ctx, b, class, Query{ID: id, Find: &from})
		if err != nil {
			return cells, err
		}
		if answer.Found == nil && len(answer.Bins) > 0 { // it has looked among the items with no cell
			return []string{""}, nil
		} else if answer.Found == nil {
			return nil, fmt.Errorf("class %s: %w", class, ErrNoFind)
		}
		cells, from = append(cells, answer.Found.Cells...), answer.Found.Next
		if from == 0 || len(cells) > MaxCells {
			return cells, nil
		}
	}
}

// Classes returns those that have live items.
func Classes(ctx context.Context, b *bus.Bus) ([]core.Class, error) {
	events, err := store.OpenLog(ctx, b)
	if err != nil {
		return nil, err
	}
	ends, err := events.Ends(ctx, func(core.Class) bool { return true })
	all := slices.Sorted(maps.Keys(ends.Lasts))
	return slices.DeleteFunc(all, func(c core.Class) bool { return ends.Lasts[c].Items == 0 }), err
}
